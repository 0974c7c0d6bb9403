package estimate

import (
	"cmp"
	"math"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

const (
	shuffleDelta = 1e-6
	decimals     = 1e5
)

// Privacy is what answering costs a device. Every ε is rounded up to five
// decimals, and is nil where it is undefined. See docs/privacy.md.
type Privacy struct {
	// Epsilon is the local ε of one answer, which holds whoever colludes.
	Epsilon float64 `json:"epsilon"`
	// EpsilonPerDay is what answering a day's epochs spends, or all of a shorter
	// query's, before a device's own cap.
	EpsilonPerDay float64 `json:"epsilon_per_day"`
	// EpsilonZK and EpsilonDP are the PrivApprox paper's figures for two-coin. They
	// cover one Yes bit, and assume that who answered is secret.
	EpsilonZK *float64 `json:"epsilon_zk"`
	EpsilonDP *float64 `json:"epsilon_dp"`
	// EpsilonShuffled holds at Delta for one answer, if SmallestGroup answers beside
	// it are honest and no operator colludes with the aggregator.
	EpsilonShuffled *float64 `json:"epsilon_shuffled"`
	Delta           float64  `json:"delta"`
	SmallestGroup   int64    `json:"smallest_group"`
	// FailedOver is the number of answers that EpsilonShuffled does not cover: a
	// failover put them on a route that fewer than SmallestGroup took.
	FailedOver int64 `json:"failed_over,omitempty"`
}

// PrivacyOf gives the figures for answers to q under m at sampling rate s, each
// of which hides in a group of at least smallestGroup (0 if unknown).
func PrivacyOf(q *query.Query, m *mechanism.Mechanism, s float64, smallestGroup int64) Privacy {
	// From the ledger's charge, so that no figure is below what a device records.
	units := math.Ceil(float64(m.MicroEpsilon()) / (1e6 / decimals))
	epochs := q.EpochsPerDay()
	if q.Duration != 0 {
		epochs = min(epochs, float64(q.Duration)/float64(q.Every))
	}
	return Privacy{
		Epsilon:         units / decimals,
		EpsilonPerDay:   units * math.Ceil(epochs) / decimals,
		EpsilonZK:       roundUp(m.EpsilonZK(s)),
		EpsilonDP:       roundUp(m.EpsilonDP(s)),
		EpsilonShuffled: roundUp(mechanism.Shuffled(m.Epsilon(), smallestGroup, shuffleDelta)),
		Delta:           shuffleDelta,
		SmallestGroup:   smallestGroup,
	}
}

func roundUp(epsilon float64, defined bool) *float64 {
	if !defined {
		return nil
	}
	return new(math.Ceil(epsilon*decimals) / decimals)
}

// exposure knows the worst of each figure over a changing set of mechanisms and
// sampling rates, without visiting them.
type exposure struct {
	// The figures per day and after shuffling grow with local ε, so one mechanism is the worst for all three.
	local  *multiset[leak]
	zk, dp *multiset[float64] // +Inf stands for no bound at all
	groups *multiset[int64]   // each epoch's smallest group
}

type leak struct {
	epsilon float64
	params  mechanism.Params
}

func newExposure() exposure {
	higher := func(a, b float64) bool { return a > b }
	return exposure{
		local: newMultiset(func(a, b leak) bool { return a.epsilon > b.epsilon }),
		zk:    newMultiset(higher), dp: newMultiset(higher), groups: newMultiset(cmp.Less[int64]),
	}
}

// change adds (sign 1) or removes (sign −1) a use of m at sampling rate s.
func (e exposure) change(m *mechanism.Mechanism, s float64, sign int64) {
	bound := func(epsilon float64, defined bool) float64 {
		if !defined {
			return math.Inf(1)
		}
		return epsilon
	}
	e.local.change(leak{m.Epsilon(), m.Params()}, sign)
	e.zk.change(bound(m.EpsilonZK(s)), sign)
	e.dp.change(bound(m.EpsilonDP(s)), sign)
}

// privacy is the worst of each figure over the Sum's revisions and strata.
func (s *Sum) privacy() Privacy {
	e := s.exposure
	if e.local.empty() {
		return Privacy{Delta: shuffleDelta, SmallestGroup: e.groups.first()}
	}
	m, _ := s.mechanism(e.local.first().params) // Add has checked it.
	worst := PrivacyOf(s.query, m, 1, e.groups.first())
	worst.EpsilonZK = roundUp(e.zk.first(), !math.IsInf(e.zk.first(), 1))
	worst.EpsilonDP = roundUp(e.dp.first(), !math.IsInf(e.dp.first(), 1))
	worst.FailedOver = s.failedOver
	return worst
}
