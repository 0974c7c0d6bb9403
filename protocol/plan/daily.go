package plan

import (
	"math"

	"gonum.org/v1/gonum/mathext"

	"privapprox/protocol/query"
)

// capRisk is the part of its answers that a sampled query may lose to devices'
// daily caps, and so how far its counts may be too low. It leaves about three
// standard deviations of headroom.
const capRisk = 0.001

// AnswersAllowed returns how many answers a device's daily cap must have room
// for, out of some epochs that each sample it at rate s. At s = 1 that is all.
//
// The mean would not do: half the devices draw more, and fall silent. With room
// for k, a sampled device is silent only if it was also sampled in k of the
// other epochs. So this is the least k with P(Binomial(epochs−1, s) ≥ k) ≤ capRisk.
func AnswersAllowed(epochs int64, s float64) int64 {
	if s >= 1 || epochs <= 1 {
		return epochs
	}
	enough := func(k int64) bool {
		return k >= epochs || mathext.RegIncBeta(float64(k), float64(epochs-k), s) <= capRisk
	}
	mean := float64(epochs) * s
	k := min(int64(mean+3*math.Sqrt(mean*(1-s)))+1, epochs) // a step or two away
	for k > 1 && enough(k-1) {
		k--
	}
	for !enough(k) {
		k++
	}
	return k
}

// DailyEpsilon returns the part of a device's daily cap that a query needs in
// its costliest 24 hours, at a local ε and a sampling rate. At s = 1 it is the
// most that the query can cost; below, it has the headroom of AnswersAllowed.
func DailyEpsilon(q *query.Query, epsilon, s float64) float64 {
	return epsilon * float64(AnswersAllowed(q.DailyEpochs(), s))
}
