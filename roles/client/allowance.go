package client

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"slices"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/roles"
	"privapprox/roles/client/internal/sandbox"
	"privapprox/roles/internal/queryset"
)

// Ordinary SQL, such as a sum or the latest row, fits in these many steps.
const (
	ordinarySteps    = 750
	ordinaryRowSteps = 20
	ordinaryRowEvery = 30 * time.Minute
)

// crowdedTurn is the longest that one device keeps a core while queries wait for one.
const crowdedTurn = 10 * time.Millisecond

// sqlTime is the SQL's part of the time from evaluate to send_from. The rest is to randomize and record.
func sqlTime(d plan.Deadlines) time.Duration { return (d.SendFrom - d.Evaluate).Std() * 3 / 4 }

// A demand is one query's claim on a client's processor. Nothing in it comes from a
// reading: it counts the certificate's slots, since a first row can enrol a device.
type demand struct {
	query     *query.Query
	deadlines plan.Deadlines
	slots     uint32
}

// ordinary is what ordinary SQL needs for one device.
func (d demand) ordinary() time.Duration {
	rows := max((d.query.Every+d.query.Lookback).Std()/ordinaryRowEvery, 1)
	return (ordinarySteps + ordinaryRowSteps*rows) * sandbox.StepTime
}

// part is one device's part of one core, which so many queries share evenly. Half
// of the SQL's time is kept back, to compile it and to read the rows.
func (d demand) part(queries int) time.Duration {
	return sqlTime(d.deadlines) / 2 / time.Duration(queries) / time.Duration(max(d.slots, 1))
}

func (d demand) fits(queries int) bool { return d.part(queries) >= d.ordinary() }

// allowance returns each device's processor time, or why that would be too little.
func (d demand) allowance(policy Policy, queries int) (time.Duration, error) {
	allowed := min(d.part(queries), policy.MaxSQLTime.Std())
	if queries > runtime.GOMAXPROCS(0) && d.slots > 1 {
		allowed = min(allowed, max(crowdedTurn, d.ordinary()))
	}
	if d.slots <= 1 || allowed >= d.ordinary() {
		return allowed, nil
	}
	remedy := fmt.Sprintf("max_sql_time = %q would do", protocol.Duration(d.ordinary().Truncate(time.Millisecond)+time.Millisecond))
	if !d.fits(queries) {
		remedy = d.remedy(queries)
	}
	return allowed, fmt.Errorf("too little time: each of the gateway's %d slots would get %d steps of SQL, and ordinary SQL needs %d; %s",
		d.slots, allowed/sandbox.StepTime, d.ordinary()/sandbox.StepTime, remedy)
}

// remedy names the least latency, in whole seconds, under which the demand fits.
func (d demand) remedy(queries int) string {
	fewer := ""
	if queries > 1 {
		fewer = fmt.Sprintf(", or fewer than %d queries at once", queries)
	}
	q := *d.query
	q.Budget.Latency = 0
	longest := demand{&q, d.deadlines, d.slots}
	if _, deadlines, err := likelyPlan(&q); err == nil {
		longest.deadlines = deadlines
	}
	if !longest.fits(queries) {
		slots := sqlTime(longest.deadlines) / 2 / time.Duration(queries) / d.ordinary()
		return fmt.Sprintf("no latency would do with this every and lookback; use gateways of at most %d slots%s", slots, fewer)
	}
	// The planner makes the SQL's time 15% of the latency.
	needed := d.ordinary() * time.Duration(d.slots) * time.Duration(queries) * 2 * 100 / 15
	latency := protocol.Duration((needed + time.Second - 1).Truncate(time.Second))
	return fmt.Sprintf("latency = %q would do%s", latency, fewer)
}

// allowance returns the processor time of each device for a job. Queries are taken
// oldest first, and one that would leave itself or an older one too little is refused.
func (c *Client) allowance(j job) (time.Duration, error) {
	slots := c.certificate.get().Slots
	now := c.env.Clock.Now()
	began := func(e queryset.Entry) time.Time { return e.Query.Start(e.Latest().First) }
	entries := slices.DeleteFunc(c.queries.Entries(), func(e queryset.Entry) bool {
		over := e.Over(e.Query.EpochAt(now.Add(-e.Latest().Deadlines.SendFrom.Std())))
		return e.Query.ID != j.query.ID && (over || j.policy.permitsAnalyst(e.Query.Analyst) != nil)
	})
	slices.SortStableFunc(entries, func(a, b queryset.Entry) int { return began(a).Compare(began(b)) })

	own := demand{j.query.Query, j.plan.Deadlines, slots}
	var taken []demand
	for _, entry := range entries {
		isOwn := entry.Query.ID == j.query.ID
		d := demand{entry.Query.Query, entry.Latest().Deadlines, slots}
		if isOwn {
			d = own
		}
		queries := len(taken) + 1
		starved := slices.IndexFunc(taken, func(older demand) bool { return !older.fits(queries) })
		switch {
		case slots <= 1 || d.fits(queries) && starved < 0:
			taken = append(taken, d)
		case isOwn && !d.fits(queries):
			return own.allowance(j.policy, queries)
		case isOwn:
			older := taken[starved]
			return 0, fmt.Errorf("too little time: it would take what the older query %q needs; for that one, %s",
				older.query.Name, older.remedy(queries))
		}
	}
	return own.allowance(j.policy, cmp.Or(len(taken), 1))
}

// until returns a context that ends when the clock's running time reaches cutoff. A
// simulated clock stands still while a job works, so there the allowances alone end it.
func until(ctx context.Context, clock roles.Clock, cutoff time.Duration) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		defer cancel()
		for ctx.Err() == nil && clock.Running() < cutoff {
			select {
			case <-time.After(cutoff - clock.Running()):
			case <-ctx.Done():
			}
		}
	}()
	return ctx, func() {
		cancel()
		<-stopped
	}
}
