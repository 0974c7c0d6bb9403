package plan

import (
	"time"

	"privapprox/protocol"
	"privapprox/protocol/query"
)

// First returns revision 1 of a query's plan, from the first epoch that starts after now.
func First(q *query.Signed, f Fleet, now time.Time) (*Plan, error) {
	proposal, err := Propose(q.Query, f)
	if err != nil {
		return nil, err
	}
	first := q.EpochAt(now) + 1
	p := &Plan{
		Query: q.ID, Revision: 1, First: first, From: first,
		Mechanism: proposal.Mechanism, S: proposal.S, Deadlines: proposal.Deadlines, Grid: proposal.Grid,
	}
	if q.Duration != 0 {
		p.Until = first + q.DurationEpochs()
	}
	if _, err := p.check(q); err != nil {
		return nil, err
	}
	return p, nil
}

// Bounds on the default seal: time for a failover, without holding a result back for long.
const (
	shortestSeal = protocol.Duration(2500 * time.Millisecond)
	longestSeal  = protocol.Duration(2 * time.Minute)
)

func deadlinesOf(q *query.Query) Deadlines {
	seal := min(max(q.Every/2, shortestSeal), longestSeal)
	latest := percent(q.Budget.Latency, 80) // the rest is for delivery and the join
	if q.Mode == query.Summed {
		latest = latest / 7 * 4 // so that it is the release that comes then
	}
	if latest != 0 {
		seal = min(seal, latest)
	}
	d := Deadlines{Evaluate: percent(seal, 10), SendFrom: percent(seal, 35), SendUntil: percent(seal, 70), Seal: percent(seal, 100)}
	if q.Mode == query.Summed {
		d.Exchange, d.Release = percent(seal, 150), percent(seal, 175)
	}
	return d
}

// percent rounds down to whole milliseconds.
func percent(d protocol.Duration, n int64) protocol.Duration {
	return protocol.Duration(time.Duration(int64(d) / 100 * n).Truncate(time.Millisecond))
}
