package plan

import (
	"errors"
	"math"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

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

// highestRates returns the most that each stratum may be sampled.
func highestRates(q *query.Query) []mechanism.Prob {
	rates := make([]mechanism.Prob, q.StratumCount())
	for i := range rates {
		switch {
		case q.Strata != nil && len(q.Strata.S) > 0:
			rates[i] = mechanism.ProbOf(q.Strata.S[i])
		case q.Parameters != nil:
			rates[i] = mechanism.ProbOf(q.Parameters.S)
		default:
			rates[i] = mechanism.One
		}
	}
	return rates
}

func ratesByHand(q *query.Query) bool {
	return q.Parameters != nil || (q.Strata != nil && len(q.Strata.S) > 0)
}

// fixedMechanism returns the mechanism of a query without epsilon_zk, which is
// the same at every sampling rate.
func fixedMechanism(q *query.Query) (*mechanism.Mechanism, error) {
	choose := byHand
	if q.Parameters == nil {
		choose = func(q *query.Query) (mechanism.Params, error) {
			return mechanism.Best(q.Budget.Epsilon, len(q.Buckets), q.MaxBuckets)
		}
	}
	params, err := choose(q)
	if err != nil {
		return nil, err
	}
	return mechanism.New(params, len(q.Buckets), q.MaxBuckets)
}

// zkRateLimit is the sampling rate at which ε_zk is used up before an answer
// says anything: ε_zk ≥ ln(1/(1−s)).
func zkRateLimit(q *query.Query) float64 { return min(-math.Expm1(-q.Budget.EpsilonZK), 1-1e-6) }

var errNoCoins = errors.New("no two coins keep to both epsilon and epsilon_zk at that sampling rate; raise epsilon_zk, or lower strata.s")

// coinsAt returns the two coins with the least noise that keep a micro-ε under
// both epsilon and, at sampling rate s, epsilon_zk.
//
// With x = ln(a/b) and y = ln((1−b)/(1−a)), ε_zk bounds x, and local ε bounds
// i·x + j·y. Noise falls as either grows, so the best point has y at its bound.
func coinsAt(q *query.Query, s float64) (*mechanism.Mechanism, error) {
	n, most := len(q.Buckets), min(q.MaxBuckets, len(q.Buckets))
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
		a, b := probabilities(minimize(0, largestX, func(x float64) float64 {
			a, b := probabilities(x)
			return (a*(1-a) + float64(n)*b*(1-b)) / ((a - b) * (a - b))
		}))
		params := mechanism.Params{Kind: mechanism.TwoCoin, P: mechanism.ProbOf(a - b), Q: mechanism.ProbOf(b / (1 - a + b))}
		if m, err := mechanism.New(params, n, q.MaxBuckets); err == nil && m.Epsilon() <= q.Budget.Epsilon-1e-6 {
			if zk, defined := m.EpsilonZK(s); defined && zk <= q.Budget.EpsilonZK-1e-6 {
				return m, nil
			}
		}
	}
	return nil, errNoCoins
}

// minimize returns where in (low, high] a function with one valley is lowest.
func minimize(low, high float64, f func(float64) float64) float64 {
	for range 45 {
		left, right := low+(high-low)/3, high-(high-low)/3
		if f(left) < f(right) {
			high = right
		} else {
			low = left
		}
	}
	return high
}

// boundary narrows down where a condition that holds at yes stops holding on
// the way to no, and returns the last point at which it holds.
func boundary(yes, no float64, holds func(float64) bool) float64 {
	for range 36 {
		if middle := (yes + no) / 2; holds(middle) {
			yes = middle
		} else {
			no = middle
		}
	}
	return yes
}
