package scheme

import (
	"math"

	"privapprox/protocol/internal/interval"
)

// Noise is what a scheme adds to one bin, for the planner and the estimator alike. It holds
// no covariance between bins, which the variance of a weighted sum of them would also need.
type Noise struct {
	A, B  float64 // the probabilities that a true 1, and a true 0, is reported as 1
	Batch float64 // the variance that is added once to a batch's count, whatever its size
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
