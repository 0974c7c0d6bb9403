package plan

import (
	"cmp"
	"math"
	"slices"

	"privapprox/protocol/internal/interval"
	"privapprox/protocol/scheme"
)

// sample predicts the errors of figures that are weighted sums of bins, at one
// sampling rate. Each is a half-width in a full window.
type sample struct {
	*model
	rate  float64
	noise scheme.Noise
}

// part is the devices behind a figure: a share of the fleet, in the first so many groups.
type part struct {
	groups int
	share  float64
}

func (m *model) sampleOf(rate float64, chosen scheme.Scheme) sample {
	noise := chosen.Noise()
	noise.Batch *= m.batches
	return sample{m, rate, noise}
}

func (m *model) whole() part { return part{m.query.GroupCount(), 1} }

// deviceEpochs is how many a window has. With no size to go by, the fleet is one device.
func (m *model) deviceEpochs() float64 { return cmp.Or(m.devices, 1) * float64(m.query.WindowEpochs()) }

// halfWidth is that of Σ weight·count over the device-epochs. spread and rounding
// are what a device adds to the variance by being left out, and by being rounded.
func (s sample) halfWidth(weights, fractions []float64, spread, rounding float64) float64 {
	answers := cmp.Or(s.devices, 1) * s.rate
	variance := max(s.noise.Weighted(weights, fractions, answers), 0) + (1-s.rate)*max(spread, 0) + rounding
	answers *= float64(s.query.WindowEpochs())
	return interval.QuickQuantile(s.query.Budget.Confidence, max(answers-1, 10)) * math.Sqrt(variance/answers)
}

// weights gives each of a part's bins the value of its position, and the others 0.
func (s sample) weights(p part, value func(position int) float64) []float64 {
	positions := s.query.Positions()
	weights := make([]float64, s.query.Bins()+1)
	for bin := range p.groups * positions {
		weights[bin] = value(bin % positions)
	}
	return weights
}

// atEnds puts a part's devices on the first position, except for some on the last.
func (s sample) atEnds(p part, last float64) []float64 {
	fractions := make([]float64, s.query.Bins()+1)
	fractions[0] = p.share * (1 - last)
	fractions[s.query.Positions()-1] += p.share * last
	fractions[len(fractions)-1] = 1 - p.share
	return fractions
}

// worst is the widest error over the distributions that have the most spread for their mean.
func (s sample) worst(p part, errorOf func(fractions []float64) float64) (widest float64) {
	for _, last := range []float64{0, 0.25, 0.5, 0.75, 1} {
		widest = max(widest, errorOf(s.atEnds(p, last)))
	}
	return widest
}

// ratioError is that of the average of a value over a part, by the delta method.
func (s sample) ratioError(p part, value func(int) float64, fractions []float64, rounding float64) float64 {
	share := max(dot(s.weights(p, func(int) float64 { return 1 }), fractions), 1/s.deviceEpochs())
	values := s.weights(p, value)
	positions := values[:s.query.Positions()]
	average := min(max(dot(values, fractions)/share, slices.Min(positions)), slices.Max(positions))
	residuals := s.weights(p, func(i int) float64 { return positions[i] - average })
	return s.halfWidth(residuals, fractions, meanSquare(residuals, fractions), share*rounding) / share
}

// rounding is the most variance that rounding to the grid adds to a value.
func (s sample) rounding() float64 { return s.query.Step() * s.query.Step() / 4 }

// meanError holds whatever the distribution, until one has been observed.
func (s sample) meanError(p part) float64 {
	errorOf := func(fractions []float64) float64 { return s.ratioError(p, s.query.Point, fractions, s.rounding()) }
	if s.byBin != nil && p == s.whole() {
		return errorOf(s.byBin)
	}
	return s.worst(p, errorOf)
}

// totalError holds whatever the distribution.
func (s sample) totalError() float64 {
	weights := s.weights(s.whole(), s.query.Point)
	return s.deviceEpochs() * s.worst(s.whole(), func(fractions []float64) float64 {
		spread := meanSquare(weights, fractions)
		if mean := dot(weights, fractions); s.query.Population != 0 { // the number of devices is not random
			spread -= mean * mean
		}
		return s.halfWidth(weights, fractions, spread, s.rounding())
	})
}

// quantileError is for values that are spread evenly over the range. It is less
// where they lie closer together, and more in a thin tail.
func (s sample) quantileError(p part, level float64) float64 {
	q := s.query
	points := float64(q.Grid)
	fractions := s.weights(part{groups: 1}, func(int) float64 { return p.share / points })
	fractions[len(fractions)-1] = 1 - p.share
	below := func(i int) float64 { return interval.Clip(level*points - float64(i)) }
	return q.Step() + (q.Range[1]-q.Range[0])*s.ratioError(p, below, fractions, 0)
}

// countError is that of a part's number of devices, over the fleet's.
func (s sample) countError(p part) float64 {
	return s.halfWidth(s.weights(p, func(int) float64 { return 1 }), s.atEnds(p, 0), p.share, 0)
}

// inFirst is the value that counts the first bucket.
func inFirst(position int) float64 { return float64(1 - min(position, 1)) }

// groupFractionError is that of a bucket's fraction of a group, whatever the distribution.
func (s sample) groupFractionError(p part) float64 {
	return s.worst(p, func(fractions []float64) float64 { return s.ratioError(p, inFirst, fractions, 0) })
}

// pooledFractionError is the widest bucket's over all groups, each of which adds a bin's noise.
func (s sample) pooledFractionError() (widest float64) {
	thetas := s.fractions
	if thetas == nil {
		thetas = []float64{0, 0.25, 0.5, 0.75, 1}
	}
	weights := s.weights(s.whole(), inFirst)
	// The variance is a parabola in θ, so it is widest at an end or at the θ nearest its top.
	nearest := slices.MinFunc(thetas, func(a, b float64) int { return cmp.Compare(math.Abs(a-0.5), math.Abs(b-0.5)) })
	for _, theta := range []float64{slices.Min(thetas), nearest, slices.Max(thetas)} {
		widest = max(widest, s.halfWidth(weights, s.atEnds(part{share: theta}, 0), theta*(1-theta), 0))
	}
	return widest
}

func dot(weights, fractions []float64) (total float64) {
	for bin, weight := range weights {
		total += weight * fractions[bin]
	}
	return total
}

func meanSquare(weights, fractions []float64) (total float64) {
	for bin, weight := range weights {
		total += weight * weight * fractions[bin]
	}
	return total
}
