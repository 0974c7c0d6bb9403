package plan

import (
	"time"

	"privapprox/protocol"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

// Bounds on the default seal: time for a failover, without holding a result back for long.
const (
	shortestSeal = protocol.Duration(1500 * time.Millisecond)
	longestSeal  = protocol.Duration(2 * time.Minute)
)

// First returns revision 1 of a query's plan, from the first epoch that starts after now.
func First(q *query.Signed, now time.Time) (*Plan, error) {
	params, rates, err := Choose(q.Query)
	if err != nil {
		return nil, err
	}
	first := q.EpochAt(now) + 1
	p := &Plan{Query: q.ID, Revision: 1, First: first, From: first, Mechanism: params, S: rates, Deadlines: defaultDeadlines(q.Query)}
	if q.Duration != 0 {
		p.Until = first + durationEpochs(q.Query)
	}
	if _, err := p.check(q); err != nil {
		return nil, err
	}
	return p, nil
}

// Choose returns a checked query's mechanism and its sampling rate per stratum:
// the query's [parameters], or else the mechanism with the least variance within
// budget.epsilon. Every device answers unless the query sets rates by hand.
//
// It refuses a budget with epsilon_zk, error, answers or bytes, which it cannot plan for.
func Choose(q *query.Query) (mechanism.Params, []mechanism.Prob, error) {
	params, err := chooseMechanism(q)
	if err == nil {
		_, err = mechanism.New(params, len(q.Buckets), q.MaxBuckets)
	}
	if err != nil {
		return mechanism.Params{}, nil, protocol.Invalidf("cannot plan query %q: %w", q.Name, err)
	}
	return params, highestRates(q), nil
}

func chooseMechanism(q *query.Query) (mechanism.Params, error) {
	var key string
	switch b := q.Budget; {
	case q.Parameters != nil:
		return byHand(q)
	case b.EpsilonZK != 0:
		key = "epsilon_zk"
	case b.Error != 0:
		key = "error"
	case b.Answers != 0:
		key = "answers"
	case b.Bytes != 0:
		key = "bytes"
	default:
		return mechanism.Best(b.Epsilon, len(q.Buckets), q.MaxBuckets)
	}
	return mechanism.Params{}, protocol.Invalidf("this version does not plan for budget.%s; remove it and use budget.epsilon, or set [parameters] by hand", key)
}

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

func defaultDeadlines(q *query.Query) Deadlines {
	seal := min(max(q.Every/2, shortestSeal), longestSeal)
	if latency := q.Budget.Latency; latency != 0 {
		seal = min(seal, percent(latency, 80)) // the rest is for delivery and the join
	}
	return Deadlines{Evaluate: percent(seal, 10), SendFrom: percent(seal, 35), SendUntil: percent(seal, 70), Seal: percent(seal, 100)}
}

// percent rounds down to whole milliseconds.
func percent(d protocol.Duration, n int64) protocol.Duration {
	return protocol.Duration(time.Duration(int64(d) / 100 * n).Truncate(time.Millisecond))
}
