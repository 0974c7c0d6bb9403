package scheme

import (
	"math"

	"gonum.org/v1/gonum/floats"

	"privapprox/protocol/internal/interval"
)

// Noise is what a scheme adds to the bins, for the planner and the estimator alike.
type Noise struct {
	A, B  float64 // the probabilities that a true 1, and a true 0, is reported as 1
	Batch float64 // the variance that is added once to a batch's count, whatever its size

	// The rest is the covariance of the bins, where an answer is one bin. An answer whose
	// true bin is t adds Every·Σ(uᵢ − c)² + Own·(uₜ − c)² to the variance of Σ uᵢ·countᵢ.
	Every, Own float64
	// Centred makes c the mean weight. Otherwise c is the weight of "no value", which has no bit.
	Centred bool
}

// Weighted is the variance per answer, in a batch of so many, of Σ weights[i]·count[i].
// fractions are the bins' true shares. Both have an entry for each bin, "no value" last.
// Sampling and rounding are not in it.
func (n Noise) Weighted(weights, fractions []float64, answers float64) float64 {
	centre := weights[len(weights)-1]
	if n.Centred {
		centre = floats.Sum(weights) / float64(len(weights))
	}
	every := n.EveryBin(len(weights), answers)
	var variance float64
	for i, weight := range weights {
		variance += (every + n.Own*fractions[i]) * (weight - centre) * (weight - centre)
	}
	return variance
}

// EveryBin is Every with an answer's part of the noise of its batch. bins includes "no value".
func (n Noise) EveryBin(bins int, answers float64) float64 {
	return n.Every + n.Batch/(1-1/float64(bins))/max(answers, 1)
}

// PerAnswer is the variance per answer, in a batch of so many, of which a fraction has a true 1.
func (n Noise) PerAnswer(fraction, answers float64) float64 {
	return interval.Noise(n.A, n.B, fraction) + n.Batch/max(answers, 1)
}

// Slope is how fast PerAnswer changes with the fraction.
func (n Noise) Slope() float64 { return math.Abs(n.PerAnswer(1, 1) - n.PerAnswer(0, 1)) }

// Gap is how much likelier a true 1 is to be reported as 1 than a true 0.
func (n Noise) Gap() float64 { return n.A - n.B }

// Bin is what one pane says about one bucket, or about "no value".
type Bin struct {
	Fraction float64 // π: unbiased, so it can lie outside [0, 1]
	Noise    float64 // v: the variance that the scheme adds, per answer
}

// Variance is what one answer, sampled at rate s, adds to the variance of a
// pane's count around the whole fleet's fraction theta.
func (b Bin) Variance(s, theta float64) float64 {
	return (1-s)*interval.Spread(1, interval.Clip(b.Fraction), theta) + b.Noise
}
