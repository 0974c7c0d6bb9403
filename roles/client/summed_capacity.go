package client

import (
	"fmt"
	"slices"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/summed"
	"privapprox/roles/internal/queryset"
)

// mostReportBytes bounds the reports that a client holds at once, over all its queries.
const mostReportBytes = 128 << 20

// A load is the sharding that one slot needs for an epoch. Nothing in it comes from a reading.
type load struct {
	time  time.Duration
	bytes int64
}

func loadOf(q *query.Query, m *summed.Mechanism, d plan.Deadlines) load {
	// An epoch's reports can stay until its seal, while the next ones are made.
	epochs := int64((d.Seal - d.Evaluate + q.Every - 1) / q.Every)
	// The time is an estimate, which BenchmarkSharding checks. A slower gateway sends late, whatever its data.
	return load{time.Duration(10+2*m.Bins()) * time.Microsecond, epochs * int64(m.ReportSize())}
}

func (l load) plus(other load) load { return load{l.time + other.time, l.bytes + other.bytes} }

// shardingTime is what the SQL leaves of the time from evaluate to send_from.
func shardingTime(d plan.Deadlines) time.Duration {
	return (d.SendFrom - d.Evaluate).Std() - sqlTime(d)
}

// fits returns why a gateway cannot carry a query's load beside that of older ones, or nil.
func (l load) fits(older load, slots uint32, q *query.Query, d plan.Deadlines) error {
	l = l.plus(older)
	cures := "fewer buckets"
	if older != (load{}) {
		cures += ", fewer summed queries at once"
	}
	needed := l.time * time.Duration(slots)
	switch {
	case slots <= 1:
		return nil
	case l.bytes*int64(slots) > mostReportBytes:
		return fmt.Errorf("too large: the reports of the gateway's %d slots would take %d MiB, over the limit of %d; "+
			"use %s, or gateways of at most %d slots", slots, (l.bytes*int64(slots)-1)>>20+1, mostReportBytes>>20, cures, mostReportBytes/l.bytes)
	case needed <= shardingTime(d):
		return nil
	}
	// The planner leaves sharding 5% of the latency, up to the longest deadlines.
	slower := *q
	slower.Budget.Latency = protocol.Duration((20*needed + time.Second - 1).Truncate(time.Second))
	for range 4 {
		if _, longer, err := likelyPlan(&slower); err == nil && needed <= shardingTime(longer) {
			cures = fmt.Sprintf("latency = %q, %s", slower.Budget.Latency, cures)
			break
		}
		slower.Budget.Latency *= 2
	}
	return fmt.Errorf("too little time: splitting the reports of the gateway's %d slots needs %s, and the plan leaves %s; "+
		"use %s, or gateways of at most %d slots", slots, needed, shardingTime(d), cures, shardingTime(d)/l.time)
}

// canShard returns why a gateway could not make a job's reports in time and in
// bounded memory, or nil. Queries are taken oldest first, so a new one displaces none.
func (c *Client) canShard(j job, m *summed.Mechanism) error {
	slots := c.certificate.get().Slots
	now := c.env.Clock.Now()
	began := func(e queryset.Entry) time.Time { return e.Query.Start(e.Latest().First) }
	entries := slices.SortedStableFunc(slices.Values(c.queries.Entries()), func(a, b queryset.Entry) int {
		return began(a).Compare(began(b))
	})
	var older load
	for _, entry := range entries {
		if entry.Query.ID == j.query.ID {
			break
		}
		q, latest := entry.Query, entry.Latest()
		s, isSummed := latest.Scheme.(scheme.Summed)
		if !isSummed || entry.Over(q.EpochAt(now.Add(-latest.Deadlines.Seal.Std()))) || j.policy.permitsAnalyst(q.Analyst) != nil {
			continue
		}
		if l := loadOf(q.Query, s.Mechanism, latest.Deadlines); l.fits(older, slots, q.Query, latest.Deadlines) == nil {
			older = older.plus(l)
		}
	}
	own := loadOf(j.query.Query, m, j.plan.Deadlines)
	return own.fits(older, slots, j.query.Query, j.plan.Deadlines)
}
