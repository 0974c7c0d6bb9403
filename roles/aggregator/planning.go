package aggregator

import (
	"context"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/store"
	"privapprox/roles/internal/queryset"
)

// submit plans a query and starts it. Submitting the same signed query again
// changes nothing, so an analyst may retry.
func (a *Aggregator) submit(ctx context.Context, analyst peer.ID, signed protocol.Signed) (*liveQuery, error) {
	q, err := queryset.OpenQuery(a.env.Directory.History(), signed)
	if err != nil {
		return nil, protocol.Invalidf("%w", err)
	}
	if q.Analyst != analyst {
		return nil, protocol.Invalidf("query %q is signed by another analyst, who must submit it", q.Name)
	}
	if err := a.extendLog(ctx, func() (*store.Document, error) { return a.firstPlan(q) }); err != nil {
		return nil, err
	}
	a.env.Log.Info("query submitted", "query", q.Name, "id", q.ID)
	return a.byID(q.ID), nil
}

// firstPlan returns nil for a query that is in the log already.
func (a *Aggregator) firstPlan(q *query.Signed) (*store.Document, error) {
	if a.byID(q.ID) != nil {
		return nil, nil
	}
	if err := a.checkRoom(q.Name); err != nil {
		return nil, err
	}
	fleet, err := a.fleetFor(q.Query)
	if err != nil {
		return nil, err
	}
	first, err := plan.First(q, fleet, a.env.Clock.Now())
	if err != nil {
		return nil, err
	}
	p, err := a.sign(queryset.Entry{Query: q}, first)
	if err != nil {
		return nil, err
	}
	return &store.Document{ID: q.ID, Query: q.Raw, Plan: p.Raw, First: p.First}, a.checkDailyEpsilon(q.Query, p)
}

func (a *Aggregator) sign(entry queryset.Entry, p *plan.Plan) (*plan.Signed, error) {
	return plan.Sign(a.env.Host.Peerstore().PrivKey(a.env.Host.ID()), entry.Query, p)
}

// extendLog stores and spreads the document that write makes, if any. If
// another aggregator extends the log first, write decides again on what is new.
func (a *Aggregator) extendLog(ctx context.Context, write func() (*store.Document, error)) error {
	a.planning.Lock()
	defer a.planning.Unlock()
	for ctx.Err() == nil {
		if err := a.readLog(); err != nil {
			return err
		}
		a.reading.Lock()
		length := a.logLength
		a.reading.Unlock()
		d, err := write()
		if err != nil || d == nil {
			return err
		}
		if err := a.store.Append(length, *d); errors.Is(err, store.ErrConflict) {
			continue
		} else if err != nil {
			return fmt.Errorf("the aggregator cannot store the plan: %w", err)
		}
		if err := a.readLog(); err != nil {
			return err
		}
		q := a.snapshot(a.byID(d.ID)).entry.Query
		a.publish(ctx, &wire.Bulletin{Queries: []protocol.Signed{q.Raw}, Plans: []protocol.Signed{d.Plan}})
		a.closer.Wake()
		return nil
	}
	return ctx.Err()
}

// revise signs the next revision, which starts at the next epoch. change edits
// a copy of the newest plan, and returns false to leave it be.
func (a *Aggregator) revise(ctx context.Context, l *liveQuery, change func(queryset.Entry, *plan.Plan) bool) error {
	return a.extendLog(ctx, func() (*store.Document, error) {
		entry := a.snapshot(l).entry
		next := *entry.Latest().Plan
		next.Revision++
		next.From = max(next.From, entry.Query.EpochAt(a.env.Clock.Now())+1)
		if !change(entry, &next) {
			return nil, nil
		}
		p, err := a.sign(entry, &next)
		if err != nil {
			return nil, err
		}
		_, err = entry.With(p)
		return &store.Document{ID: l.id, Plan: p.Raw}, err
	})
}

// stop ends a query before the epoch now under way. Earlier epochs are still
// answered and published.
func (a *Aggregator) stop(ctx context.Context, l *liveQuery) error {
	return a.revise(ctx, l, func(entry queryset.Entry, p *plan.Plan) bool {
		// A clock set back must not take away an epoch that has been published.
		p.Until = max(entry.Query.EpochAt(a.env.Clock.Now()), a.snapshot(l).next)
		if entry.Over(p.Until) {
			return false
		}
		a.env.Log.Info("query stopped", "query", entry.Query.Name, "id", l.id)
		return true
	})
}

// stopOrphans stops the queries of analysts who have been revoked, and signs
// anew the plans of aggregators that have been revoked.
func (a *Aggregator) stopOrphans(ctx context.Context) {
	history := a.env.Directory.History()
	for _, l := range a.running() {
		var err error
		switch entry := a.snapshot(l).entry; {
		case history.Revoked(entry.Query.Analyst):
			err = a.stop(ctx, l)
		case history.Revoked(entry.Latest().Aggregator) && history.IsAggregator(a.env.Host.ID()):
			err = a.revise(ctx, l, func(entry queryset.Entry, _ *plan.Plan) bool { return history.Revoked(entry.Latest().Aggregator) })
		}
		if err != nil {
			a.env.Log.Error("cannot act on a revocation", "query", l.id, "reason", err)
		}
	}
}
