package estimate

import (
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
	// EpsilonPerDay is what answering every epoch spends, before a device's own cap.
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
}

// PrivacyOf gives the figures for answers to q under m at sampling rate s, each
// of which hides in a group of at least smallestGroup (0 if unknown).
func PrivacyOf(q *query.Query, m *mechanism.Mechanism, s float64, smallestGroup int64) Privacy {
	// From the ledger's charge, so that no figure is below what a device records.
	units := math.Ceil(float64(m.MicroEpsilon()) / (1e6 / decimals))
	return Privacy{
		Epsilon:         units / decimals,
		EpsilonPerDay:   math.Ceil(units*float64(q.EpochsPerDay())) / decimals,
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

// privacy is the worst of each figure over the Sum's revisions and strata.
func (s *Sum) privacy() Privacy {
	worst := Privacy{Delta: shuffleDelta, SmallestGroup: s.groups.first()}
	first := true
	// Every figure grows with s, so a mechanism's highest rate is its worst.
	for params, rates := range s.rates {
		m, _ := s.mechanism(params) // Add has checked it.
		p := PrivacyOf(s.query, m, rates.first().Float(), worst.SmallestGroup)
		if first {
			worst, first = p, false
		}
		worst.Epsilon = max(worst.Epsilon, p.Epsilon)
		worst.EpsilonPerDay = max(worst.EpsilonPerDay, p.EpsilonPerDay)
		worst.EpsilonZK = worse(worst.EpsilonZK, p.EpsilonZK)
		worst.EpsilonDP = worse(worst.EpsilonDP, p.EpsilonDP)
		worst.EpsilonShuffled = worse(worst.EpsilonShuffled, p.EpsilonShuffled)
	}
	return worst
}

// worse takes no bound at all as the worst.
func worse(a, b *float64) *float64 {
	if a == nil || b == nil {
		return nil
	}
	return new(max(*a, *b))
}
