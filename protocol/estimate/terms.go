package estimate

import (
	"math"

	"privapprox/protocol/internal/interval"
)

// terms are the additive parts of the estimates of one stratum. In a pane, each
// of m answers stands for w = 1/s devices.
type terms struct {
	answers, panes int64
	devices        fixed // D = Σ m·w
	sampling       fixed // Σ m·w²(1−s)
	// The next three shape the interval of a rare bucket.
	undrawn fixed // sampling under a population, whose variance is in the buckets' noise
	slope   fixed // Σ m·w²·|dv/dπ|
	step    fixed // Σ m·w²/(a−b)
	buckets []bucketTerms
}

type bucketTerms struct {
	count    fixed // Σ m·w·π
	sampling fixed // Σ m·w²(1−s)·π̃
	noise    fixed // Σ m·w²·v
}

// addPane adds a pane if sign is 1, and takes it out again if sign is −1.
func (t *terms) addPane(pane readPane, sign float64) {
	s := pane.S.Float()
	devices := sign * float64(pane.Answers) / s
	noise := devices / s
	sampling := noise * (1 - s)
	t.devices.add(devices)
	t.sampling.add(sampling)
	t.addShape(pane, noise)
	for i, bin := range pane.bins {
		bucket := &t.buckets[i]
		bucket.count.add(devices * bin.Fraction)
		bucket.sampling.add(sampling * interval.Clip(bin.Fraction))
		bucket.noise.add(noise * bin.Noise)
	}
}

// addShape adds a pane whose m·w² is weight.
func (t *terms) addShape(p readPane, weight float64) {
	t.slope.add(weight * p.noise.Slope())
	t.step.add(weight / p.noise.Gap())
}

// addPopulation is addPane for all the panes of an epoch with a stated
// population. Their weights 1/s are scaled to add up to the population, which
// for a single pane makes s = m/N.
//
// The number of devices is then no longer random, so count and fraction have
// the same variance. It needs the epoch's own θ, and goes whole into the noise term.
func (t *terms) addPopulation(panes []readPane, population, sign float64) {
	t.devices.add(sign * population)
	scale := populationScale(panes, population)
	weightOf := func(p readPane) float64 { return scale / p.S.Float() }
	for _, p := range panes {
		w := weightOf(p)
		weight := sign * float64(p.Answers) * w * w
		t.undrawn.add(weight * max(0, 1-1/w))
		t.addShape(p, weight)
	}
	for i := range t.buckets {
		var count, variance float64
		for _, p := range panes {
			count += float64(p.Answers) * weightOf(p) * p.bins[i].Fraction
		}
		theta := interval.Clip(count / population)
		for _, p := range panes {
			w := weightOf(p)
			variance += float64(p.Answers) * w * w * p.bins[i].Variance(min(1/w, 1), theta)
		}
		t.buckets[i].count.add(sign * count)
		t.buckets[i].noise.add(sign * variance)
	}
}

// populationScale makes an epoch's weights 1/s add up to the population, and is 1 if none is stated.
func populationScale(panes []readPane, population float64) float64 {
	if population <= 0 {
		return 1
	}
	var devices float64
	for _, p := range panes {
		devices += float64(p.Answers) / p.S.Float()
	}
	return population / devices
}

func (t *terms) merge(other *terms) {
	t.answers += other.answers
	t.panes += other.panes
	t.devices.merge(other.devices)
	t.sampling.merge(other.sampling)
	t.undrawn.merge(other.undrawn)
	t.slope.merge(other.slope)
	t.step.merge(other.step)
	for i, from := range other.buckets {
		t.buckets[i].count.merge(from.count)
		t.buckets[i].sampling.merge(from.sampling)
		t.buckets[i].noise.merge(from.noise)
	}
}

// figures are one bucket's, over the epochs that were added up.
type figures struct {
	count    float64
	total    interval.Count
	residual interval.Count // of count − θ·D, which is D times the fraction's error
}

// estimates returns each bucket's figures, and needs at least one answer.
// lost is L/Σm. d is nil unless the epochs
// are a sample, and stratum is then t's place among its spreads.
//
// Loss is one more stage of sampling, which leaves 1/(1+lost) of the answers,
// so s/(1+lost) takes the place of s in each 1−s. The true count is about
// count·(1+lost): the count's error covers that gap, and the noise at that scale.
func (t *terms) estimates(confidence, lost float64, invert bool, d *draw, stratum int) []Bucket {
	devices := t.devices.float()
	missing := lost / (1 + lost)
	everyone := t.sampling.float() + missing*devices
	undrawn := t.undrawn.float() / devices
	slope := t.slope.float() / devices
	step := t.step.float() / devices
	width := interval.Quantile(confidence, float64(t.answers-t.panes))
	buckets := make([]Bucket, len(t.buckets))
	for i, b := range t.buckets {
		count := b.count.float()
		noise := b.noise.float()
		sampling := b.sampling.float() + missing*devices*interval.Clip(count/devices)
		if invert {
			// D is random too: what is sampled is the devices outside the bucket, 1−π̃.
			count = devices - count
			sampling = everyone - sampling
		}
		theta := interval.Clip(count / devices)
		tilt := math.Abs(1 - 2*theta) // how fast θ(1−θ) changes
		within := figures{
			count: count,
			total: interval.Count{
				Variance: max(0, sampling) + noise, Slope: slope + everyone/devices + undrawn*tilt, Step: step,
			},
			residual: interval.Count{
				Variance: max(0, interval.Spread(everyone, sampling, theta)) + noise,
				Slope:    slope + (everyone/devices+undrawn)*tilt, Step: step,
			},
		}
		countError := within.total.HalfWidth(width)
		fractionError := within.residual.HalfWidth(width) / devices
		if d != nil {
			count, countError, fractionError = d.widen(within, stratum, i, confidence, t.answers-t.panes)
		}
		countError = countError*(1+lost) + math.Abs(count)*lost
		buckets[i] = Bucket{Count: count, CountError: countError, Fraction: within.count / devices, FractionError: fractionError}
		if count != 0 {
			buckets[i].RelativeError = new(countError / math.Abs(count))
		}
	}
	return buckets
}
