package mechanism

import "math"

// Epsilon is the local ε of one whole answer. It holds whoever colludes.
func (m *Mechanism) Epsilon() float64 { return m.epsilon }

// MicroEpsilon is Epsilon in millionths, rounded up: what a ledger charges.
func (m *Mechanism) MicroEpsilon() int64 {
	// The margin is a thousand times the rounding error of the logarithms.
	return int64(math.Ceil(m.epsilon * 1e6 * (1 + 1e-12)))
}

// EpsilonDP is the PrivApprox paper's differential-privacy figure at sampling
// rate s: ln(1 + s(a/b − 1)). It covers one Yes bit, and assumes that who
// answered is secret. It is defined for TwoCoin and 0 < s ≤ 1.
func (m *Mechanism) EpsilonDP(s float64) (float64, bool) {
	if m.params.Kind == TwoCoin && s > 0 && s <= 1 {
		return math.Log1p(s * (m.a/m.b - 1)), true
	}
	return 0, false
}

// EpsilonZK is the paper's zero-knowledge figure, ln(s(2−s)/(1−s)·a/b + 1−s),
// with the limits of EpsilonDP. It is defined for TwoCoin and 0 < s < 1.
func (m *Mechanism) EpsilonZK(s float64) (float64, bool) {
	if m.params.Kind == TwoCoin && s > 0 && s < 1 {
		return math.Log(s*(2-s)/(1-s)*m.a/m.b + 1 - s), true
	}
	return 0, false
}

// Shuffled is the ε, at delta, of an answer with local ε epsilon that hides
// among m (Feldman, McMillan and Talwar, "Hiding Among the Clones"). It assumes
// that those m are honest and that no operator colludes with the aggregator.
//
// It is defined while epsilon ≤ ln(m/(16·ln(4/δ))), and never exceeds epsilon,
// which holds anyway.
func Shuffled(epsilon float64, m int64, delta float64) (float64, bool) {
	n := float64(m)
	tail := math.Log(4 / delta)
	if defined := epsilon > 0 && delta > 0 && delta < 1 && epsilon <= math.Log(n/(16*tail)); !defined {
		return 0, false
	}
	e := math.Exp(epsilon)
	ac := 8*math.Sqrt(e*tail/n) + 8*e/n
	return min(epsilon, math.Log1p(ac*(1-1/e)/(1+1/e/(1+ac)))), true
}
