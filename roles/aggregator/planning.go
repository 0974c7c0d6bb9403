package aggregator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/store"
	"privapprox/roles/internal/queryset"
)

// planner signs plans: it admits queries, and revises them as their epochs close.
type planner struct {
	*common
	members *membership
	// planning lets one goroutine at a time add a query or a revision.
	planning sync.Mutex

	mu       sync.Mutex
	outlooks map[query.ID]outlook
	// throughput is the answers a second that recent joins have managed.
	throughput float64
}

// submit plans a query and starts it. Submitting the same signed query again
// changes nothing, so an analyst may retry.
func (pl *planner) submit(ctx context.Context, analyst peer.ID, signed protocol.Signed) (*liveQuery, error) {
	q, err := queryset.OpenQuery(pl.env.Directory.History(), signed)
	if err != nil {
		return nil, protocol.Invalidf("%w", err)
	}
	if q.Analyst != analyst {
		return nil, protocol.Invalidf("query %q is signed by another analyst, who must submit it", q.Name)
	}
	if err := pl.extendLog(ctx, func() (*store.Document, error) { return pl.firstPlan(q) }); err != nil {
		return nil, err
	}
	pl.env.Log.Info("query submitted", "query", q.Name, "id", q.ID)
	return pl.queries.byID(q.ID), nil
}

// firstPlan returns nil for a query that is in the log already.
func (pl *planner) firstPlan(q *query.Signed) (*store.Document, error) {
	if pl.queries.byID(q.ID) != nil {
		return nil, nil
	}
	if err := cmp.Or(pl.checkRoom(q.Name), pl.summers.checkFleet(q.Query)); err != nil {
		return nil, err
	}
	if q.Extended() {
		if err := pl.store.takesExtended(); err != nil {
			return nil, err
		}
	}
	fleet, err := pl.fleetFor(q.Query)
	if err != nil {
		return nil, err
	}
	first, err := plan.First(q, fleet, pl.env.Clock.Now())
	if err != nil {
		return nil, err
	}
	p, err := pl.sign(queryset.Entry{Query: q}, first)
	if err != nil {
		return nil, err
	}
	return &store.Document{ID: q.ID, Query: q.Raw, Plan: p.Raw, First: p.First}, pl.capOf(p).checkDailyEpsilon(q.Query, p)
}

func (pl *planner) sign(entry queryset.Entry, p *plan.Plan) (*plan.Signed, error) {
	return plan.Sign(pl.env.Host.Peerstore().PrivKey(pl.env.Host.ID()), entry.Query, p)
}

// extendLog stores and spreads the document that write makes, if any. If
// another aggregator extends the log first, write decides again on what is new.
func (pl *planner) extendLog(ctx context.Context, write func() (*store.Document, error)) error {
	pl.planning.Lock()
	defer pl.planning.Unlock()
	for ctx.Err() == nil {
		if err := pl.queries.readLog(); err != nil {
			return err
		}
		length := pl.queries.length()
		d, err := write()
		if err != nil || d == nil {
			return err
		}
		if err := pl.store.Append(length, *d); errors.Is(err, store.ErrConflict) {
			continue
		} else if err != nil {
			return fmt.Errorf("the aggregator cannot store the plan: %w", err)
		}
		if err := pl.queries.readLog(); err != nil {
			return err
		}
		q := pl.queries.byID(d.ID).snapshot().entry.Query
		bulletin := new(wire.Bulletin)
		bulletin.Add(q.Raw, d.Plan)
		pl.members.publish(ctx, bulletin)
		pl.closeAlarm.Wake()
		return nil
	}
	return ctx.Err()
}

// revise signs the next revision, which starts at the next epoch. change edits
// a copy of the newest plan, and returns false to leave it be.
func (pl *planner) revise(ctx context.Context, l *liveQuery, change func(queryset.Entry, *plan.Plan) bool) error {
	return pl.extendLog(ctx, func() (*store.Document, error) {
		entry := l.snapshot().entry
		next := *entry.Latest().Plan
		next.Revision++
		next.From = max(next.From, entry.Query.EpochAt(pl.env.Clock.Now())+1)
		if !change(entry, &next) {
			return nil, nil
		}
		p, err := pl.sign(entry, &next)
		if err != nil {
			return nil, err
		}
		_, err = entry.With(p)
		return &store.Document{ID: l.id, Plan: p.Raw}, err
	})
}

// stop ends a query before the epoch now under way. Earlier epochs are still
// answered and published.
func (pl *planner) stop(ctx context.Context, l *liveQuery) error {
	return pl.revise(ctx, l, func(entry queryset.Entry, p *plan.Plan) bool {
		// A clock set back must not take away an epoch that has been published.
		p.Until = max(entry.Query.EpochAt(pl.env.Clock.Now()), l.snapshot().next)
		if entry.Over(p.Until) {
			return false
		}
		pl.env.Log.Info("query stopped", "query", entry.Query.Name, "id", l.id)
		return true
	})
}

// stopOrphans stops the queries of analysts who have been revoked, and signs
// anew the plans of aggregators that have been revoked.
func (pl *planner) stopOrphans(ctx context.Context) {
	history := pl.env.Directory.History()
	for _, l := range pl.queries.running() {
		var err error
		switch entry := l.snapshot().entry; {
		case history.Revoked(entry.Query.Analyst):
			err = pl.stop(ctx, l)
		case history.Revoked(entry.Latest().Aggregator) && history.IsAggregator(pl.env.Host.ID()):
			err = pl.revise(ctx, l, func(entry queryset.Entry, _ *plan.Plan) bool { return history.Revoked(entry.Latest().Aggregator) })
		}
		if err != nil {
			pl.env.Log.Error("cannot act on a revocation", "query", l.id, "reason", err)
		}
	}
}
