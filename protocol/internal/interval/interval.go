// Package interval has the variance of an answer and the width of an interval,
// so that what the planner predicts is what the estimator reports.
package interval

import (
	"math"

	"gonum.org/v1/gonum/stat/distuv"
)

// Noise is the variance that randomizing adds to one answer's estimate of a
// fraction of true 1s. A true 1 is reported as 1 with probability a, and a true 0
// with probability b.
func Noise(a, b, fraction float64) float64 {
	return (fraction*a*(1-a) + (1-fraction)*b*(1-b)) / ((a - b) * (a - b))
}

// Clip returns the nearest fraction in [0, 1].
func Clip(fraction float64) float64 { return min(max(fraction, 0), 1) }

// Spread is the sum of (truth − theta)² over some devices, of which ones have a
// true 1. Sampling adds 1−s of it to the variance of a fraction theta.
func Spread(devices, ones, theta float64) float64 {
	return ones*(1-2*theta) + devices*theta*theta
}

// Count is how an estimated count varies.
type Count struct {
	Variance float64 // at the estimate
	Slope    float64 // the most that Variance grows as the true count moves by 1
	Step     float64 // how far one reported bit moves the estimate
}

// The corrections for a rare bucket fade out as the count's Variance grows to so
// many times Step², or Slope². From there the normal interval holds.
const (
	commonSteps  = 10
	commonSlopes = 40
)

// HalfWidth is t·√Variance, unless the count rests on few reports. It is then
// the longer arm h of a score interval, which takes the variance at its own end:
//
//	h = skew + t·√(Variance + Slope·h)
//
// skew is the Cornish-Fisher term of a Poisson quantile, (t²−1)/6 steps.
func (c Count) HalfWidth(t float64) float64 {
	fade := func(unit, common float64) float64 {
		if c.Variance >= common*unit*unit {
			return 0
		}
		return 1 - c.Variance/(common*unit*unit)
	}
	// Where next to no report can be wrong or missing, the count is all but exact.
	if c.Variance+c.Slope*c.Step < c.Step*c.Step*math.Erfc(t/math.Sqrt2)/10 {
		return t * math.Sqrt(c.Variance)
	}
	few := fade(c.Step, commonSteps)
	slope := c.Slope * max(few, fade(c.Slope, commonSlopes))
	skew := c.Step * few * max(0, t*t-1) / 6
	shift := t * slope / 2
	return skew + t*(shift+math.Sqrt(shift*shift+c.Variance+slope*skew))
}

// Quantile is the half-width, in standard errors, of a two-sided interval under
// Student's t.
func Quantile(confidence, freedom float64) float64 {
	if freedom > 1000 { // Here StudentsT grows slow, and then imprecise.
		return QuickQuantile(confidence, freedom)
	}
	return distuv.StudentsT{Sigma: 1, Nu: max(freedom, 1)}.Quantile(upper(confidence))
}

// QuickQuantile is Fisher's expansion of Quantile around the normal quantile.
// It errs by O(1/freedom⁴).
func QuickQuantile(confidence, freedom float64) float64 {
	z := distuv.UnitNormal.Quantile(upper(confidence))
	zz := z * z
	g1 := (zz + 1) / 4
	g2 := ((5*zz+16)*zz + 3) / 96
	g3 := (((3*zz+19)*zz+17)*zz - 15) / 384
	return z * (1 + (g1+(g2+g3/freedom)/freedom)/freedom)
}

func upper(confidence float64) float64 { return min((1+confidence)/2, 1-0x1p-53) }
