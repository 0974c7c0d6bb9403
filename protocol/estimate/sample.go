package estimate

import (
	"fmt"

	"gonum.org/v1/gonum/floats"

	"privapprox/protocol/internal/interval"
	"privapprox/protocol/query"
)

// Sample estimates a range of epochs from some of them. They must be drawn
// uniformly and without replacement, omitted ones included, and their number
// must not depend on what they hold. It is not safe for concurrent use.
type Sample struct {
	sum         *Sum
	from, until query.Epoch
	spreads     []spread // by stratum, and last the whole fleet
	// With a range or groups:
	parts []spread // by group, and last all groups together
	seen  []fixed  // each bin's count so far
}

// NewSample returns an empty Sample of the epochs from from up to, but not
// including, until.
func NewSample(id query.ID, q *query.Query, from, until query.Epoch) *Sample {
	s := &Sample{sum: NewSum(id, q), from: from, until: until}
	s.spreads = make([]spread, len(s.sum.strata)+1)
	for i := range s.spreads {
		s.spreads[i].buckets = make([]bucketSpread, len(s.sum.strata[0].buckets))
	}
	if s.sum.covariance != nil {
		s.seen = make([]fixed, q.Bins()+1)
		s.parts = make([]spread, q.GroupCount()+1)
		for i := range s.parts {
			s.parts[i].buckets = make([]bucketSpread, q.Positions())
		}
	}
	return s
}

// Sampled is the Window of a Sample whose epochs are all at hand.
func Sampled(id query.ID, q *query.Query, from, until query.Epoch, sample []*Epoch) (Window, error) {
	s := NewSample(id, q, from, until)
	for _, e := range sample {
		if err := s.Add(e); err != nil {
			return Window{}, err
		}
	}
	return s.Window()
}

// Add adds an epoch that was drawn. On an error the Sample is unchanged.
func (s *Sample) Add(e *Epoch) error {
	if e.Epoch < s.from || e.Epoch >= s.until {
		return fmt.Errorf("epoch %d is outside the sampled range, %d up to %d", e.Epoch, s.from, s.until)
	}
	if err := s.sum.Add(e); err != nil {
		return err
	}
	strata := s.sum.strata
	if len(strata) > 1 {
		for i := range strata {
			s.spreads[i].observe(strata[i:i+1], s.sum.query.Invert)
		}
	}
	whole := &s.spreads[len(strata)]
	before := whole.epochs
	whole.observe(strata, s.sum.query.Invert)
	if s.parts != nil && whole.epochs > before {
		s.observeParts()
	}
	return nil
}

// observeParts takes what the bins have gained since the last call as one epoch. A part's d is
// the count under its ratios. Its y are its buckets' counts or, with a range, the counts up to
// each point; the last of those would be d, and is the total in steps instead.
func (s *Sample) observeParts() {
	q := s.sum.query
	n := q.Positions()
	counts := make([]float64, len(s.seen))
	for i := range counts {
		counts[i] = s.seen[i].advance(s.sum.strata[0].buckets[i].count)
	}
	observe := func(part *spread, counts []float64, outside float64) {
		d := floats.Sum(counts) + outside
		part.addEpoch(d)
		var below, steps float64
		for i, y := range counts {
			below += y
			steps += float64(i) * y
			if q.Range != nil && i == n-1 {
				y = steps
			} else if q.Range != nil {
				y = below
			}
			part.addCount(i, y, d)
		}
	}
	pooled := make([]float64, n)
	for g := range q.GroupCount() {
		observe(&s.parts[g], counts[g*n:(g+1)*n], 0)
		floats.Add(pooled, counts[g*n:(g+1)*n])
	}
	var noValue float64
	if q.Range == nil { // The window's own fractions are of all devices.
		noValue = counts[q.Bins()]
	}
	observe(&s.parts[q.GroupCount()], pooled, noValue)
}

// Window scales counts to the whole range, and widens the errors by how much
// epochs differ. Its other figures describe the epochs that were read. A sample
// of every epoch gives exactly the Window of a Sum. Any other needs at least two,
// and is StatusDegraded, since no error can cover a peak in epochs that it missed.
func (s *Sample) Window() (Window, error) {
	read := len(s.sum.members)
	all := int64(s.until - s.from)
	if int64(read) >= all {
		return s.sum.Window(s.from, s.until), nil
	}
	if read < 2 {
		return Window{}, fmt.Errorf("a sample of %d in %d epochs cannot show how they differ; draw at least 2", read, all)
	}
	w := s.sum.window(s.from, s.until, read, &draw{float64(read), float64(all), s.spreads, s.parts})
	w.EpochsSampled = read
	if w.Status == StatusOK {
		w.Status = StatusDegraded
	}
	return w, nil
}

// spread is how the epochs that have answers differ, in their devices d and
// their counts y. It keeps means and centred sums of products (Welford), which
// do not cancel when epochs are large and alike.
type spread struct {
	epochs  float64
	total   fixed // Σd so far
	d, dd   float64
	buckets []bucketSpread
}

type bucketSpread struct {
	total     fixed // Σy so far, before inversion
	y, yy, yd float64
}

// observe takes what strata have gained since the last call as one epoch.
func (s *spread) observe(strata []terms, invert bool) {
	var total fixed
	for i := range strata {
		total.merge(strata[i].devices)
	}
	d := s.total.advance(total)
	if d == 0 {
		return
	}
	s.addEpoch(d)
	for i := range s.buckets {
		var total fixed
		for j := range strata {
			total.merge(strata[j].buckets[i].count)
		}
		y := s.buckets[i].total.advance(total)
		if invert {
			y = d - y
		}
		s.addCount(i, y, d)
	}
}

func (s *spread) addEpoch(d float64) {
	s.epochs++
	step := d - s.d
	s.d += step / s.epochs
	s.dd += step * (d - s.d)
}

// addCount adds a y of the epoch that addEpoch has just added.
func (s *spread) addCount(bucket int, y, d float64) {
	b := &s.buckets[bucket]
	step := y - b.y
	b.y += step / s.epochs
	b.yy += step * (y - b.y)
	b.yd += step * (d - s.d)
}

// mix is a figure of each epoch: so many times one bucket's y, plus so many times d.
type mix struct {
	bucket int
	y, d   float64
}

// squares is a figure's centred sum of squares over some epochs. In those beyond the ones with answers it is 0.
func (s *spread) squares(of mix, epochs float64) float64 {
	b := s.buckets[of.bucket]
	mean := of.y*b.y + of.d*s.d
	return of.y*of.y*b.yy + 2*of.y*of.d*b.yd + of.d*of.d*s.dd + s.epochs*(1-s.epochs/epochs)*mean*mean
}

// advance sets f, and returns how much it grew.
func (f *fixed) advance(to fixed) float64 {
	gain := f.negated()
	gain.merge(to)
	*f = to
	return gain.float()
}

// draw is a sample of some of a range's epochs.
type draw struct {
	read, all      float64
	spreads, parts []spread
}

// halfWidth is the error of a sum over the epochs read, as an estimate of f = read/all times
// the range's. between is its centred sum of squares over so many epochs. The variance is
//
//	(1−f)·between + f·within
//
// since the differences between epochs already hold their noise once.
func (d *draw) halfWidth(between, epochs float64, c interval.Count, confidence float64, freedom int64) float64 {
	f := d.read / d.all
	between = (1 - f) * max(0, between) * epochs / (epochs - 1)
	within := f * c.Variance
	c.Variance = between + within
	nu := float64(max(freedom, 1))
	if c.Variance > 0 { // Satterthwaite's degrees of freedom.
		nu = c.Variance * c.Variance / (between*between/(epochs-1) + within*within/nu)
	}
	if c.Step > 0 { // Drawing epochs thins a rare bucket, as sampling devices does.
		c.Slope = c.Slope + 1 - f
	}
	return c.HalfWidth(interval.Quantile(confidence, nu))
}

// widen turns a bucket's figures of the epochs read into those of the range.
func (d *draw) widen(within figures, stratum, bucket int, confidence float64, freedom int64) (count, countError, fractionError float64) {
	s := &d.spreads[stratum]
	f := d.read / d.all
	k := s.epochs
	// An epoch without answers is a count of 0, but says nothing about a fraction.
	countError = d.halfWidth(s.squares(mix{bucket, 1, 0}, d.read), d.read, within.total, confidence, freedom) / f
	theta := s.buckets[bucket].y / s.d
	if k < 2 { // Nothing shows how fractions differ, so the interval spans them all.
		return within.count / f, countError, max(theta, 1-theta)
	}
	residuals := s.squares(mix{bucket, 1, -theta}, k) // Σ(y − θ·d)²
	return within.count / f, countError, d.halfWidth(residuals, k, within.residual, confidence, freedom) / (k * s.d)
}
