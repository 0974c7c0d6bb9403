package estimate

import (
	"math"

	"privapprox/protocol/internal/interval"
	"privapprox/protocol/query"
)

// reading is what the figures of one window of a query with a range or groups have in common.
type reading struct {
	covariance
	query            *query.Query
	confidence, lost float64
	answers, freedom int64
	width            float64        // of an interval, in standard errors
	shape            interval.Count // the Slope and Step of a count
	draw             *draw          // nil unless the epochs are a sample
}

// part is one group's bins, or those of all groups added up by position.
type part struct {
	*reading
	positions []mass
	whole     mass    // of all positions
	spread    *spread // nil unless the epochs are a sample; see Sample.observeParts
}

// readParts gives a window of a query with a range or groups its figures, from one Bucket for each bin.
// It returns the note on clipping, if one is due.
func (s *Sum) readParts(w *Window, bins []Bucket, lost float64, d *draw) string {
	q := s.query
	t := &s.strata[0]
	devices := t.devices.float()
	r := &reading{
		covariance: s.covariance.read(t, lost, q.Population > 0), query: q,
		confidence: w.Confidence, lost: lost, answers: t.answers, freedom: t.answers - t.panes, draw: d,
	}
	r.width = interval.Quantile(r.confidence, float64(r.freedom))
	r.shape = interval.Count{
		Slope: (t.slope.float()+t.sampling.float()+t.undrawn.float())/devices + lost/(1+lost),
		Step:  t.step.float() / devices,
	}
	n := q.Positions()
	pooled := make([]mass, n)
	for i, bin := range r.bins[:q.Bins()] {
		pooled[i%n] = pooled[i%n].plus(1, bin)
	}
	if q.Groups != nil {
		for g, label := range q.GroupLabels() {
			w.Groups = append(w.Groups, r.part(g, r.bins[g*n:(g+1)*n]).group(label, bins[g*n:(g+1)*n]))
		}
	}
	all := r.part(q.GroupCount(), pooled)
	if q.Range == nil {
		w.Buckets = all.buckets()
		return ""
	}
	w.Buckets = []Bucket{}
	w.Numbers = all.numbers()
	return all.clippingNote()
}

func (r *reading) part(index int, positions []mass) *part {
	p := &part{reading: r, positions: positions}
	for _, m := range positions {
		p.whole = p.whole.plus(1, m)
	}
	if r.draw != nil {
		p.spread = &r.draw.parts[index]
	}
	return p
}

// group takes the counts of its buckets from bins.
func (p *part) group(label string, bins []Bucket) Group {
	g := Group{Label: label}
	g.Count, g.CountError = p.count()
	if p.query.Range != nil {
		g.Numbers = p.numbers()
		return g
	}
	defined := p.hasRatios()
	for i, label := range p.query.Labels() {
		b := GroupBucket{Label: label, Count: bins[i].Count, CountError: bins[i].CountError}
		if defined {
			fraction := p.positions[i].count / p.whole.count
			residual := weighted{}.plus(1-fraction, p.positions[i]).plus(-fraction, p.whole.plus(-1, p.positions[i]))
			b.Fraction = &fraction
			b.FractionError = new(p.residualError(p.counted(residual), mix{i, 1, -fraction}, p.freedom) / p.whole.count)
		}
		g.Buckets = append(g.Buckets, b)
	}
	return g
}

// buckets are those of all groups together, with fractions of all devices.
func (p *part) buckets() []Bucket {
	buckets := make([]Bucket, len(p.positions))
	for i, label := range p.query.Labels() {
		bin := p.positions[i]
		b := Bucket{Label: label, Fraction: bin.count / p.all.count}
		b.Count, b.CountError = p.total(bin.count, p.counted(weighted{}.plus(1, bin)), mix{i, 1, 0})
		if b.Count != 0 {
			b.RelativeError = new(b.CountError / math.Abs(b.Count))
		}
		b.FractionError = max(b.Fraction, 1-b.Fraction)
		if p.showsSpread() {
			residual := weighted{noValue: -b.Fraction}.plus(1-b.Fraction, bin).plus(-b.Fraction, p.all.plus(-1, bin))
			b.FractionError = p.residualError(p.counted(residual), mix{i, 1, -b.Fraction}, p.freedom) / p.all.count
		}
		buckets[i] = b
	}
	return buckets
}

// counted is how a weighted sum varies whose weights differ by at most 1, as a count's do.
func (r *reading) counted(w weighted) interval.Count {
	noise, sampling := r.variance(w)
	c := r.shape
	c.Variance = noise + sampling
	return c
}

// count is the part's device-epochs with a value.
func (p *part) count() (count, countError float64) {
	return p.total(p.whole.count, p.counted(weighted{}.plus(1, p.whole)), mix{0, 0, 1})
}

// hasRatios reports whether the count is sure enough to divide by.
func (p *part) hasRatios() bool {
	count, countError := p.count()
	return count >= max(2*countError, 0.5) && p.showsSpread()
}

// showsSpread is false for a sample with too few epochs to show how a ratio differs between them.
func (p *part) showsSpread() bool { return p.spread == nil || p.spread.epochs >= 2 }

// total turns a sum over the epochs read into that of the window, and its error. Loss widens it as it does a bucket's.
func (p *part) total(sum float64, within interval.Count, of mix) (total, totalError float64) {
	totalError = within.HalfWidth(p.width)
	if d := p.draw; d != nil {
		totalError = d.halfWidth(p.spread.squares(of, d.read), d.read, within, p.confidence, p.freedom) * d.all / d.read
		sum *= d.all / d.read
	}
	return sum, totalError*(1+p.lost) + math.Abs(sum)*p.lost
}

// residualError is the error of a numerator less its ratio times the denominator, over the
// epochs read. By the delta method, that is the denominator times the ratio's error.
func (p *part) residualError(within interval.Count, of mix, freedom int64) float64 {
	switch {
	case p.draw != nil:
		return p.draw.halfWidth(p.spread.squares(of, p.spread.epochs), p.spread.epochs, within, p.confidence, freedom)
	case freedom != p.freedom:
		return within.HalfWidth(interval.Quantile(p.confidence, float64(freedom)))
	}
	return within.HalfWidth(p.width)
}
