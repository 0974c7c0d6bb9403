package aggregator

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/roles/internal/queryset"
)

// outlook is how a running query is doing, as of its last closed epoch.
type outlook struct {
	census plan.Census
	// fractionError is the widest bucket's, over a window that ends with that epoch.
	fractionError float64
	// meanError takes its place for a query with a range.
	meanError *float64
	// warning says why the plan cannot give what the budget asks, or biases the counts.
	warning string
	// next is the query's next epoch when this was made.
	next query.Epoch
	// windows slides with the closed epochs. Only review uses it.
	windows *slider
}

func (pl *planner) outlookOf(l *liveQuery) outlook {
	pl.mu.Lock()
	defer pl.mu.Unlock()
	return pl.outlooks[l.id]
}

// review runs after each closed epoch. It compares what the query got with its
// budget, and signs a revision if the plan no longer fits the fleet.
func (pl *planner) review(ctx context.Context, l *liveQuery) error {
	state := l.snapshot()
	q := state.entry.Query
	first := state.entry.Latest().First
	var recent []*estimate.Epoch
	err := pl.store.Epochs(l.id, state.next-plan.Memory, state.next, func(e *estimate.Epoch) error {
		recent = append(recent, e)
		return nil
	})
	if err != nil {
		return err
	}
	before := pl.outlookOf(l)
	windows := cmp.Or(before.windows, &slider{store: pl.store, query: q})
	window, err := windows.window(max(first, state.next-query.Epoch(q.WindowEpochs())), state.next)
	if err != nil {
		return err
	}
	o := outlook{census: plan.TakeCensus(recent), next: state.next, windows: windows}
	for _, bucket := range window.Buckets {
		o.fractionError = max(o.fractionError, bucket.FractionError)
	}
	if window.Mean != nil {
		o.meanError = window.Mean.Error
	}
	if steered(q.Query) {
		if o.warning, err = pl.steer(ctx, l, recent, window); err != nil {
			return err
		}
	}
	event := "a query's target is out of reach"
	if o.warning == "" && q.Population == 0 && slices.ContainsFunc(recent, sampledUnderBatch) {
		event = "a query samples too few devices"
		o.warning = "sampled epochs are falling under the minimum batch, so the counts of the others can be too high; " +
			"sample more devices, or state the population"
	}
	if warning := pl.capOf(state.entry.Latest()).overCapWarning(); warning != "" {
		event = "the running queries need more than the daily cap"
		o.warning = warning
	}
	pl.mu.Lock()
	defer pl.mu.Unlock()
	if o.warning != "" && before.warning == "" {
		pl.env.Log.Warn(event, "query", q.Name, "reason", o.warning)
	}
	pl.outlooks[l.id] = o
	return nil
}

// sampledUnderBatch reports whether chance may be what kept an epoch out of the windows.
func sampledUnderBatch(e *estimate.Epoch) bool {
	return e.Omitted && !e.Degraded && e.Answers > 0 && slices.ContainsFunc(e.S, func(s mechanism.Prob) bool { return s < mechanism.One })
}

// steered reports whether a query's best plan depends on the fleet.
func steered(q *query.Query) bool {
	b := q.Budget
	limited := b.Error != 0 || b.Answers != 0 || b.Bytes != 0 || b.Latency != 0 || b.EpsilonZK != 0
	return q.Parameters == nil && (limited || q.Mode == query.Summed) // proxies can verify only so many reports
}

func (pl *planner) steer(ctx context.Context, l *liveQuery, recent []*estimate.Epoch, window *estimate.Window) (warning string, err error) {
	revised := pl.revise(ctx, l, func(entry queryset.Entry, next *plan.Plan) bool {
		q := entry.Query.Query
		var f plan.Fleet
		if f, err = pl.fleetFor(q); err != nil {
			return false
		}
		f.MaxRate = pl.capOf(entry.Latest()).highestRate(l, next)

		proposal, differs := plan.Revise(q, next, f, recent, window)
		if proposal != nil && q.Budget.Error != 0 && proposal.Error > q.Budget.Error {
			unit := strings.TrimRight(" "+q.Unit, " ")
			warning = fmt.Sprintf("the error target of %g%s is out of reach: the best is %.3g%s, from %.0f answers an epoch (limit: %s)",
				q.Budget.Error, unit, proposal.Error, unit, proposal.Answers, proposal.Limit)
		}
		if !differs || entry.Over(next.From) {
			return false
		}
		next.Mechanism, next.S = proposal.Mechanism, proposal.S
		pl.env.Log.Info("plan revised", "query", q.Name, "revision", next.Revision, "s", slices.Max(next.S).Float())
		return true
	})
	if err == nil {
		err = revised
	}
	return warning, err
}

// highestRate returns how far a query's next revision may raise its sampling
// before devices reach their daily cap, where they fall silent.
func (d dailyCap) highestRate(l *liveQuery, next *plan.Plan) float64 {
	if d.unit == scheme.Rho {
		return 1 // admission has set aside room for every epoch
	}
	entry := l.snapshot().entry
	q := entry.Query.Query
	epsilon := epsilonOf(entry.Latest())
	current := slices.Max(next.S).Float()
	limit := d.limit()
	used := d.used(l)
	// Steps are of equal ratio, since a rate can be anywhere from a millionth to 1.
	const steps = 1000
	rate := func(step int) float64 { return math.Pow(current, 1-float64(step)/steps) }
	top := most(steps, func(step int) bool { return used+plan.DailyEpsilon(q, epsilon, rate(step)) <= limit })
	now := d.env.Clock.Now()
	others := d.demands(l, now)
	own := d.recentDemand(l, now)
	fitsYet := func(step int) bool {
		return staysUnder(limit, append(slices.Clip(others), own.revised(next.From, rate(step))), own.due(next.From))
	}
	if !fitsYet(top) {
		top = most(top, fitsYet)
	}
	return rate(top)
}

// measuredAnswers is the smallest epoch whose join says more about throughput
// than about fixed costs.
const measuredAnswers = 2000

// measure folds one epoch's join into the aggregator's throughput. It is timed
// by the machine, whatever clock the role runs on.
func (pl *planner) measure(answers int64, took time.Duration) {
	if answers < measuredAnswers {
		return
	}
	pl.mu.Lock()
	defer pl.mu.Unlock()
	rate := float64(answers) / took.Seconds()
	if pl.throughput > 0 {
		rate = math.Pow(pl.throughput, 0.8) * math.Pow(rate, 0.2)
	}
	pl.throughput = rate
}
