package query

import (
	"cmp"
	"math"
	"time"

	"privapprox/protocol"
)

// The values of Query.Mode. WithDefaults turns Local into "", as it is signed.
const (
	// Local has each device add its own noise.
	Local = "local"
	// Summed has two proxies add noise to the sum.
	Summed = "summed"
)

const (
	defaultSummedPerDay = 4
	maxEpsilonPerDay    = 1e5
	// minSummedLatency leaves room for the proxies' exchange after the seal.
	minSummedLatency = protocol.Duration(2 * time.Second)
)

// Extended reports whether the query uses anything that the first release lacks.
// It is then signed as another kind of document, which such nodes skip.
func (q *Query) Extended() bool { return q.Mode != "" || q.Range != nil || q.Groups != nil }

func (q *Query) fillSummed() {
	q.Budget.EpsilonPerDay = cmp.Or(q.Budget.EpsilonPerDay, defaultSummedPerDay)
	if p := q.Parameters; p != nil {
		q.Parameters = &Parameters{Mechanism: cmp.Or(p.Mechanism, Summed), S: cmp.Or(p.S, 1), P: p.P, Q: p.Q, Epsilon: p.Epsilon}
	}
}

// lowerToDailyCeiling turns a local query's epsilon_per_day into a ceiling on one
// answer, so that nodes of every release can answer it. Check refuses one that is left.
func (q *Query) lowerToDailyCeiling() {
	if q.Every <= 0 || !(q.Budget.EpsilonPerDay <= maxEpsilonPerDay) {
		return
	}
	each := math.Floor(q.Budget.EpsilonPerDay/float64(q.DailyEpochs())*1e6) / 1e6
	if each >= minEpsilon {
		q.Budget.Epsilon = min(q.Budget.Epsilon, each)
		q.Budget.EpsilonPerDay = 0
	}
}

func (q *Query) checkMode() error {
	const perDay = "budget.epsilon_per_day"
	switch b := q.Budget; {
	case q.Mode == Summed:
		return q.checkSummed()
	case q.Mode != "":
		return mistake("mode", "unknown mode %.40q; use %q or %q", q.Mode, Local, Summed)
	case b.EpsilonPerDay != 0 && q.Parameters != nil:
		return mistake(perDay, "%s cannot be used with a local query's [parameters], which set ε by hand; remove one of them", perDay)
	case b.EpsilonPerDay != 0:
		return cmp.Or(
			checkNumber(perDay, b.EpsilonPerDay, minEpsilon, maxEpsilonPerDay),
			mistake(perDay, "%s = %v leaves each of a day's %d answers under ε = %v; raise it, lengthen every, or use mode = %q",
				perDay, b.EpsilonPerDay, q.DailyEpochs(), minEpsilon, Summed),
		)
	}
	return nil
}

func (q *Query) checkSummed() error {
	switch b := q.Budget; {
	case b.Epsilon != 0:
		return mistake("budget.epsilon", "a summed query's budget is for a day, not for one answer; use epsilon_per_day in place of epsilon")
	case b.EpsilonZK != 0:
		return mistake("budget.epsilon_zk", "epsilon_zk is for local queries; remove it, or the mode")
	case q.Strata != nil:
		return mistake("strata", "a summed query takes no [strata]; remove them, or the mode")
	case q.MaxBuckets != 1:
		return mistake("max_buckets", "a summed query counts one bucket for each device, but max_buckets = %d; remove it, or the mode", q.MaxBuckets)
	case b.Latency != 0 && b.Latency < minSummedLatency:
		return mistake("budget.latency", "a summed query needs a latency of %q or more, for its proxies to verify the reports", minSummedLatency)
	case q.Parameters != nil && *q.Parameters != Parameters{Mechanism: Summed, S: q.Parameters.S}:
		return mistake("parameters", "a summed query's [parameters] take only s; its noise comes from budget.epsilon_per_day")
	}
	return checkNumber("budget.epsilon_per_day", q.Budget.EpsilonPerDay, minEpsilon, maxEpsilonPerDay)
}
