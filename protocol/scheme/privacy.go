package scheme

import (
	"math"

	"privapprox/protocol/query"
)

// Delta is the δ of every figure that has one.
const Delta = 1e-6

const decimals = 1e5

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

func roundUp(epsilon float64, defined bool) *float64 {
	if !defined {
		return nil
	}
	return new(math.Ceil(epsilon*decimals) / decimals)
}

// DailyEpochs returns the most epochs of a query that a device can be charged
// for in any 24 hours. That is one more than a day has, because a charge made a
// moment late still counts when the same epoch of the next day falls due.
func DailyEpochs(q *query.Query) int64 {
	epochs := int64(math.Ceil(q.EpochsPerDay())) + 1
	if q.Duration != 0 {
		return min(epochs, int64(DurationEpochs(q)))
	}
	return epochs
}

// DurationEpochs is ⌈duration/every⌉.
func DurationEpochs(q *query.Query) query.Epoch {
	return query.Epoch((q.Duration + q.Every - 1) / q.Every)
}
