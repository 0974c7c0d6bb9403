package mechanism

import (
	"fmt"
	"math"
	"math/bits"
	"testing"
)

// surprise is ln(1/α) for α = 10⁻¹¹. The tests here take under 10⁶ bounds, so a
// correct mechanism fails them for fewer than one seed in 10⁵.
const surprise = 25.4

// expected bounds the mean of a binomial count k, by Chernoff's inequalities.
func expected(k int64) (low, high float64) {
	x := float64(k)
	return max(0, x+surprise/2-math.Sqrt(2*x*surprise+surprise*surprise/4)), x + surprise + math.Sqrt(2*x*surprise+surprise*surprise)
}

// audit bounds the largest log-ratio of an event's probabilities under two
// truths, from outputs alone. Every value, "no value" included, is set against
// the next, in both directions. The events are each bit being 1, each bit being
// 0, and the four patterns of the two values' own bits, where ε is attained.
func audit(m *Mechanism, samples int64, output func(Truth) []byte) (low, high float64) {
	values := m.buckets + 1
	type counts struct {
		ones           []int64
		asLeft, asNext [4]int64
	}
	seen := make([]counts, values)
	for v := range values {
		c, truth := &seen[v], NewTruth(v) // The last is out of range: "no value".
		c.ones = make([]int64, m.bits)
		for range samples {
			answer := output(truth)
			bit := func(i int) byte {
				if i %= values; i < m.bits {
					return answer[i/8] >> (i % 8) & 1
				}
				return 0
			}
			m.Tally(c.ones, answer)
			c.asLeft[2*bit(v)+bit(v+1)]++
			c.asNext[2*bit(v+values-1)+bit(v)]++
		}
	}
	compare := func(x, y int64) {
		if x+y == 0 { // Such as two 1s when w = 1.
			return
		}
		xLow, xHigh := expected(x)
		yLow, yHigh := expected(y)
		low = max(low, math.Log(xLow/yHigh), math.Log(yLow/xHigh))
		high = max(high, math.Log(xHigh/yLow), math.Log(yHigh/xLow))
	}
	for v, left := range seen {
		next := seen[(v+1)%values]
		for pattern := range 4 {
			compare(left.asLeft[pattern], next.asNext[pattern])
		}
		for i := range m.bits {
			compare(left.ones[i], next.ones[i])
			compare(samples-left.ones[i], samples-next.ones[i])
		}
	}
	return low, high
}

func audited(test func(*testing.T, *Mechanism)) func(*testing.T) {
	return func(t *testing.T) {
		for _, n := range []int{1, 7, 8, 9, 64, 65} {
			for _, m := range []*Mechanism{must(New(must(BestSubset(1, n)), n, 1)), coinsOf(0.25, 0.4, n, 1), coinsOf(0.25, 0.6, n, 1)} {
				if n > 9 && m.params.Q > One/2 {
					continue
				}
				t.Run(fmt.Sprintf("%s/%d", m.params.Kind, n), func(t *testing.T) { test(t, m) })
			}
		}
	}
}

func TestAudit(t *testing.T) {
	t.Run("bounds hold ε", audited(func(t *testing.T, m *Mechanism) {
		var answer Answer
		r := NewSeededRandom(uint64(m.bits))
		low, high := audit(m, 16_000, func(truth Truth) []byte {
			m.Randomize(&answer, truth, r)
			return answer.bits
		})
		// The rarest event has probability over 0.06, or 960 samples, which a bound
		// misses by ln(1 + √(2·25.4/960)) ≈ 0.21 or so. A ratio takes two bounds.
		if t.Logf("%.3f ≤ ε = %.3f ≤ %.3f", low, m.epsilon, high); low > m.epsilon || high < m.epsilon || high-low > 2*2*0.21 {
			t.Error("the outputs do not bear out the claimed ε")
		}
	}))
	t.Run("one unrandomized bit is caught", audited(func(t *testing.T, m *Mechanism) {
		var answer Answer
		r := NewSeededRandom(1)
		for _, leak := range []int{0, m.bits - 1} {
			low, _ := audit(m, 600, func(truth Truth) []byte {
				m.Randomize(&answer, truth, r)
				answer.bits[leak/8] &^= 1 << (leak % 8)
				if truth.Buckets()[0] == leak {
					set(answer.bits, leak)
				}
				return answer.bits
			})
			if low <= m.epsilon {
				t.Errorf("bit %d is in the clear, yet the audit finds only ε ≥ %.3f", leak, low)
			}
		}
	}))
}

// TestWholeDistribution would see a dependence between bits, which the audit's
// events might not.
func TestWholeDistribution(t *testing.T) {
	const samples = 200_000
	sets, coins := must(New(Params{Kind: Subset, A: ProbOf(0.7), W: 3}, 5, 1)), coinsOf(0.3, 0.4, 6, 2)
	for _, c := range []struct {
		m      *Mechanism
		truth  Truth
		chance func(answer uint) float64
	}{
		{sets, NewTruth(2), func(answer uint) float64 {
			if bits.OnesCount(answer) != 3 {
				return 0
			}
			return []float64{0.3, 0.7}[answer>>2&1] / 10 // C(5, 3) = C(5, 2) = 10
		}},
		{coins, NewTruth(1, 5), func(answer uint) float64 {
			chance := 1.0
			for i, one := range []float64{0.28, 0.58, 0.28, 0.28, 0.28, 0.58} {
				chance *= []float64{1 - one, one}[answer>>i&1]
			}
			return chance
		}},
	} {
		var answer Answer
		var seen [64]int64
		r := NewSeededRandom(2)
		for range samples {
			c.m.Randomize(&answer, c.truth, r)
			seen[answer.bits[0]]++
		}
		for output, count := range seen {
			want := samples * c.chance(uint(output))
			if low, high := expected(count); want < low || want > high || want == 0 && count > 0 {
				t.Errorf("%s gave %06b %d times, want about %.0f", c.m.params.Kind, output, count, want)
			}
		}
	}
}
