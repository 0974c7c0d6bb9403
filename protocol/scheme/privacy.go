package scheme

import (
	"math"

	"privapprox/protocol/summed"
)

// Delta is the δ of every figure that has one.
const Delta = summed.Delta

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
	// Summed is set for a summed query. No local figure holds then: Epsilon and
	// EpsilonPerDay are 0 here, and null in a window's JSON.
	Summed *SummedPrivacy `json:"summed,omitempty"`
}

// SummedPrivacy holds, at Delta, while one proxy of a device's pair is honest.
type SummedPrivacy struct {
	// Epsilon and Rho are for one answer. Answers add up in ρ.
	Epsilon float64 `json:"epsilon"`
	// EpsilonPerDay is for the most answers that any 24 hours can hold.
	EpsilonPerDay float64 `json:"epsilon_per_day"`
	Delta         float64 `json:"delta"`
	Rho           float64 `json:"rho"`
}

func roundUp(epsilon float64, defined bool) *float64 {
	if !defined {
		return nil
	}
	return new(math.Ceil(epsilon*decimals) / decimals)
}
