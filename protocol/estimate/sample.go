package estimate

import (
	"fmt"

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
}

// NewSample returns an empty Sample of the epochs from from up to, but not
// including, until.
func NewSample(id query.ID, q *query.Query, from, until query.Epoch) *Sample {
	s := &Sample{sum: NewSum(id, q), from: from, until: until}
	s.spreads = make([]spread, len(s.sum.strata)+1)
	for i := range s.spreads {
		s.spreads[i].buckets = make([]bucketSpread, len(s.sum.strata[0].buckets))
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
	s.spreads[len(strata)].observe(strata, s.sum.query.Invert)
	return nil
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
	w := s.sum.window(s.from, s.until, read, &draw{float64(read), float64(all), s.spreads})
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
	s.epochs++
	step := d - s.d
	s.d += step / s.epochs
	s.dd += step * (d - s.d)
	for i := range s.buckets {
		b := &s.buckets[i]
		var total fixed
		for j := range strata {
			total.merge(strata[j].buckets[i].count)
		}
		y := b.total.advance(total)
		if invert {
			y = d - y
		}
		step := y - b.y
		b.y += step / s.epochs
		b.yy += step * (y - b.y)
		b.yd += step * (d - s.d)
	}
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
	read, all float64
	spreads   []spread
}

// widen turns the figures of the epochs read into those of the range. With
// f = read/all, the variance of their sum, as an estimate of f times the range's, is
//
//	(1−f)·between + f·within
//
// since the differences between epochs already hold their noise once.
func (d *draw) widen(within figures, stratum, bucket int, confidence float64, freedom int64) (count, countError, fractionError float64) {
	s := &d.spreads[stratum]
	f := d.read / d.all
	b := s.buckets[bucket]
	k := s.epochs
	halfWidth := func(between, epochs float64, c interval.Count) float64 {
		between = (1 - f) * max(0, between) * epochs / (epochs - 1)
		within := f * c.Variance
		variance := between + within
		nu := float64(max(freedom, 1))
		if variance > 0 { // Satterthwaite's degrees of freedom.
			nu = variance * variance / (between*between/(epochs-1) + within*within/nu)
		}
		// Drawing epochs thins a rare bucket, as sampling devices does.
		c.Variance = variance
		c.Slope = c.Slope + 1 - f
		return c.HalfWidth(interval.Quantile(confidence, nu))
	}
	// An epoch without answers is a count of 0, but says nothing about a fraction.
	countError = halfWidth(b.yy+k*(1-k/d.read)*b.y*b.y, d.read, within.total) / f
	theta := b.y / s.d
	if k < 2 { // Nothing shows how fractions differ, so the interval spans them all.
		return within.count / f, countError, max(theta, 1-theta)
	}
	residuals := b.yy - 2*theta*b.yd + theta*theta*s.dd // Σ(y − θ·d)²
	return within.count / f, countError, halfWidth(residuals, k, within.residual) / (k * s.d)
}
