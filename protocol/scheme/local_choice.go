package scheme

import (
	"errors"
	"math"

	"privapprox/protocol/internal/search"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

// chooseLocal picks one mechanism for all sampling rates, except under epsilon_zk.
func chooseLocal(q *query.Query) (c Choice, err error) {
	var params mechanism.Params
	switch {
	case q.Budget.EpsilonZK != 0: // Any two coins give the size of a share.
		params = mechanism.Params{Kind: mechanism.TwoCoin, P: mechanism.One / 2, Q: mechanism.One / 2}
	case q.Parameters != nil:
		params, err = byHand(q)
	default:
		params, err = mechanism.Best(q.Budget.Epsilon, len(q.Buckets), q.MaxBuckets)
	}
	if err != nil {
		return c, err
	}
	fixed, err := New(params, len(q.Buckets), q.MaxBuckets)
	if err != nil {
		return c, err
	}
	c = Choice{At: func(float64) (Scheme, error) { return fixed, nil }, MeanShareSize: float64(fixed.ShareSize())}
	if q.Budget.EpsilonZK != 0 {
		c.At = func(s float64) (Scheme, error) { return coinsAt(q, s) }
		c.RateLimit = min(-math.Expm1(-q.Budget.EpsilonZK), 1-1e-6) // ε_zk ≥ ln(1/(1−s))
	}
	return c, nil
}

// byHand turns a query's [parameters] into a plan's probabilities.
func byHand(q *query.Query) (mechanism.Params, error) {
	set := q.Parameters
	if mechanism.Kind(set.Mechanism) == mechanism.Subset {
		return mechanism.BestSubset(set.Epsilon, len(q.Buckets))
	}
	params := mechanism.Params{Kind: mechanism.TwoCoin, P: mechanism.ProbOf(set.P), Q: mechanism.ProbOf(set.Q)}
	if q.Invert { // equals negating the bits, randomizing them with q, and negating again
		params.Q = mechanism.One - params.Q
	}
	return params, nil
}

var errNoCoins = errors.New("no two coins keep to both epsilon and epsilon_zk at that sampling rate; " +
	"raise epsilon_zk, or lower strata.s")

// coinsAt returns the two coins with the least noise that keep a micro-ε under
// both epsilon and, at sampling rate s, epsilon_zk.
//
// With x = ln(a/b) and y = ln((1−b)/(1−a)), ε_zk bounds x, and local ε bounds
// i·x + j·y. Noise falls as either grows, so the best point has y at its bound.
func coinsAt(q *query.Query, s float64) (Scheme, error) {
	n := len(q.Buckets)
	most := min(q.MaxBuckets, n)
	// Rounding to 32 bits can overshoot, the more so the smaller b is.
	for slack := 2e-6; slack < 1; slack *= 8 {
		epsilon := q.Budget.Epsilon - slack
		largestX := min(math.Log((math.Exp(q.Budget.EpsilonZK-slack)-1+s)*(1-s)/(s*(2-s))), epsilon/float64(most))
		if !(largestX > 0) {
			break
		}
		probabilities := func(x float64) (a, b float64) {
			y := epsilon / float64(most)
			if j := min(most, n-most); j > 0 {
				y = min(y, (epsilon-float64(most)*x)/float64(j))
			}
			y = min(y, (epsilon-float64(min(most, n-most))*x)/float64(most))
			b = math.Expm1(y) / math.Expm1(x+y)
			return math.Exp(x) * b, b
		}
		a, b := probabilities(search.Minimize(0, largestX, func(x float64) float64 {
			a, b := probabilities(x)
			return (a*(1-a) + float64(n)*b*(1-b)) / ((a - b) * (a - b))
		}))
		params := mechanism.Params{Kind: mechanism.TwoCoin, P: mechanism.ProbOf(a - b), Q: mechanism.ProbOf(b / (1 - a + b))}
		if m, err := mechanism.New(params, n, q.MaxBuckets); err == nil && m.Epsilon() <= q.Budget.Epsilon-1e-6 {
			if zk, defined := m.EpsilonZK(s); defined && zk <= q.Budget.EpsilonZK-1e-6 {
				return Local{m}, nil
			}
		}
	}
	return nil, errNoCoins
}
