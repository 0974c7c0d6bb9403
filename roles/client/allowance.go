package client

import (
	"cmp"
	"context"
	"fmt"
	"reflect"
	"runtime"
	"slices"
	"sort"
	"sync"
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
	rows := max(int64((d.query.Every+d.query.Lookback).Std()/ordinaryRowEvery), 1)
	return time.Duration(ordinarySteps+ordinaryRowSteps*rows) * sandbox.StepTime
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
	// A latency of twice the last deadline does not shorten any.
	seconds := 1 + sort.Search(int(2*longest.deadlines.Due().Std()/time.Second), func(less int) bool {
		q.Budget.Latency = protocol.Duration(time.Duration(less+1) * time.Second)
		if q.Check() != nil {
			return false
		}
		_, deadlines, err := likelyPlan(&q)
		return err == nil && demand{&q, deadlines, d.slots}.fits(queries)
	})
	return fmt.Sprintf("latency = %q would do%s", protocol.Duration(time.Duration(seconds)*time.Second), fewer)
}

// allowance returns the processor time of each device for a job. Queries are taken
// oldest first, and one that would leave itself or an older one too little is refused.
func (c *Client) allowance(j job) (time.Duration, error) {
	slots := c.certificate.get().Slots
	now := c.env.Clock.Now()
	began := func(e queryset.Entry) time.Time { return e.Query.Start(e.Latest().First) }
	entries := slices.DeleteFunc(c.queries.Entries(), func(e queryset.Entry) bool {
		over := e.Over(e.Query.EpochAt(now.Add(-e.Latest().Deadlines.SendFrom.Std())))
		return e.Query.ID != j.query.ID && over
	})
	entries = c.verdicts.permitted(j, entries)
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

// verdicts remembers which plans the policy refuses. That takes compiling their SQL,
// and one query's slow SQL must not hold up every epoch of the others.
type verdicts struct {
	mu      sync.Mutex
	policy  Policy
	refused map[*plan.Signed]bool
}

// permitted returns j's own entry, and the others that its policy permits.
func (v *verdicts) permitted(j job, entries []queryset.Entry) (kept []queryset.Entry) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if !reflect.DeepEqual(v.policy, j.policy) {
		v.policy = j.policy
		clear(v.refused)
	}
	current := make(map[*plan.Signed]bool, len(entries))
	for _, e := range entries {
		latest := e.Latest()
		refused, known := v.refused[latest]
		if !known {
			refused = j.policy.permitsAnalyst(e.Query.Analyst) != nil ||
				j.policy.permitsPlan(e.Query.Query, kindOf(latest.Scheme), latest.Deadlines) != nil
		}
		current[latest] = refused
		if !refused || e.Query.ID == j.query.ID {
			kept = append(kept, e)
		}
	}
	v.refused = current
	return kept
}

// until returns a context that ends when the clock's running time reaches cutoff. A
// simulated clock stands still while a job works, so there the allowances alone end it.
func until(ctx context.Context, clock roles.Clock, cutoff time.Duration) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	if clock.Running() >= cutoff {
		cancel() // before any work can start
	}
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
