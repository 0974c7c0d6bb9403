package mechanism

import (
	"math"

	"privapprox/protocol"
)

// Best returns the Params with the least Variance among those whose
// MicroEpsilon is at least one under epsilon. That margin keeps a plan within
// its ceiling on a device whose logarithms round differently.
func Best(epsilon float64, buckets, maxBuckets int) (Params, error) {
	coins, err := bestTwoCoin(epsilon, buckets, maxBuckets)
	if err != nil || maxBuckets > 1 {
		return coins.params, err
	}
	// With one bucket the two tie but for rounding. Subset wins a tie, because
	// it estimates "no value" directly and its answers can be checked.
	if sets, err := bestSubset(epsilon, buckets); err == nil && sets.Variance() <= coins.Variance()*(1+1e-6) {
		return sets.params, nil
	}
	return coins.params, nil
}

// BestSubset is Best among Subset mechanisms.
func BestSubset(epsilon float64, buckets int) (Params, error) {
	m, err := bestSubset(epsilon, buckets)
	return m.params, err
}

// BestTwoCoin is Best among TwoCoin mechanisms, over both p and q.
func BestTwoCoin(epsilon float64, buckets, maxBuckets int) (Params, error) {
	m, err := bestTwoCoin(epsilon, buckets, maxBuckets)
	return m.params, err
}

func bestSubset(epsilon float64, buckets int) (Mechanism, error) {
	s, err := newSearch(epsilon, buckets, 1)
	if err != nil {
		return Mechanism{}, err
	}
	// The variance has one minimum in w, next to d/(e^ε+1).
	near := int(float64(buckets+1) / (math.Exp(epsilon) + 1))
	for w := max(1, near-1); w <= min(buckets, near+2); w++ {
		s.try(uninformative(w, buckets), func(a Prob) Mechanism { return subset(a, w, buckets) })
	}
	return s.result()
}

func bestTwoCoin(epsilon float64, buckets, maxBuckets int) (Mechanism, error) {
	s, err := newSearch(epsilon, buckets, maxBuckets)
	if err != nil {
		return Mechanism{}, err
	}
	// Variance takes at most half of the bits to be true 1s, so the best q is at
	// most ½. Search log₂ Q from there down, on ever finer grids.
	centre := 31.0
	reach := 31
	for step := 1.0; step > 1e-4; step /= 4 {
		for i := -reach; i <= reach; i++ {
			if q := Prob(math.Exp2(centre + float64(i)*step)); q > 0 && q <= One/2 {
				s.try(0, func(p Prob) Mechanism { return twoCoin(p, q, buckets, maxBuckets) })
			}
		}
		if s.best.bits == 0 {
			break
		}
		centre = math.Log2(float64(s.best.params.Q))
		reach = 3
	}
	return s.result()
}

// search keeps the mechanism with the least variance under a ceiling.
type search struct {
	epsilon float64
	ceiling int64 // micro-ε
	best    Mechanism
}

func newSearch(epsilon float64, buckets, maxBuckets int) (*search, error) {
	if math.IsNaN(epsilon) || epsilon <= 0 || math.IsInf(epsilon, 0) {
		return nil, protocol.Invalidf("epsilon is %g; use a positive number, such as 2", epsilon)
	}
	// The 1e-6 keeps a decimal such as 4.1, whose float is a little less, whole.
	ceiling := int64(min(epsilon, 1e9)*1e6+1e-6) - 1
	return &search{epsilon: epsilon, ceiling: ceiling}, checkShape(buckets, maxBuckets)
}

// try considers the largest probability in (floor, One) that stays under the
// ceiling. In the family that build makes, ε grows and variance falls with it.
func (s *search) try(floor Prob, build func(Prob) Mechanism) {
	fits, exceeds := floor, One
	for exceeds-fits > 1 {
		middle := (fits + exceeds) / 2
		if m := build(middle); m.MicroEpsilon() <= s.ceiling {
			fits = middle
		} else {
			exceeds = middle
		}
	}
	if fits == floor {
		return
	}
	if m := build(fits); s.best.bits == 0 || m.Variance() < s.best.Variance() {
		s.best = m
	}
}

func (s *search) result() (Mechanism, error) {
	if s.best.bits == 0 {
		return Mechanism{}, protocol.Invalidf("epsilon = %g is too small for an answer to say anything; raise it", s.epsilon)
	}
	return s.best, nil
}
