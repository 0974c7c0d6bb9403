package aggregator

import (
	"context"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/plan"
	"privapprox/protocol/wire"
	"privapprox/roles/internal/board"
)

// submit plans a query and starts it. Submitting the same signed query again
// changes nothing, so an analyst may retry.
func (a *Aggregator) submit(ctx context.Context, analyst peer.ID, signed protocol.Signed) (*liveQuery, error) {
	q, err := board.OpenQuery(a.env.Directory.History(), signed)
	if err != nil {
		return nil, protocol.Invalidf("%w", err)
	}
	if q.Analyst != analyst {
		return nil, protocol.Invalidf("query %q is signed by another analyst, who must submit it", q.Name)
	}
	a.planning.Lock()
	defer a.planning.Unlock()
	if l := a.byID(q.ID); l != nil {
		return l, nil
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
	p, err := a.sign(board.Entry{Query: q}, first)
	if err != nil {
		return nil, err
	}
	if err := a.checkDailyEpsilon(q.Query, p); err != nil {
		return nil, err
	}
	if err := a.store.AddQuery(q, p.Raw, p.First); err != nil {
		return nil, fmt.Errorf("the aggregator cannot store the query: %w", err)
	}
	l := newLiveQuery(board.Entry{Query: q, Plans: []*plan.Signed{p}}, p.First)
	a.mu.Lock()
	a.queries = append(a.queries, l)
	a.mu.Unlock()
	a.env.Log.Info("query submitted", "query", q.Name, "id", q.ID, "first_epoch", q.Start(p.First))
	return l, a.announce(ctx, l.entry)
}

func (a *Aggregator) sign(entry board.Entry, p *plan.Plan) (*plan.Signed, error) {
	return plan.Sign(a.env.Host.Peerstore().PrivKey(a.env.Host.ID()), entry.Query, p)
}

// announce spreads a query's newest revision.
func (a *Aggregator) announce(ctx context.Context, entry board.Entry) error {
	if err := a.board.Put(entry.Query, entry.Latest()); err != nil {
		return err
	}
	a.publish(ctx, &wire.Bulletin{Queries: []protocol.Signed{entry.Query.Raw}, Plans: []protocol.Signed{entry.Latest().Raw}})
	a.closer.Wake()
	a.progress.Notify()
	return nil
}

// revise signs the next revision, which starts at the next epoch. change edits
// a copy of the newest plan, and returns false to leave it be.
func (a *Aggregator) revise(ctx context.Context, l *liveQuery, change func(board.Entry, *plan.Plan) bool) error {
	a.planning.Lock()
	defer a.planning.Unlock()
	entry := a.snapshot(l).entry
	next := *entry.Latest().Plan
	next.Revision++
	next.From = max(next.From, entry.Query.EpochAt(a.env.Clock.Now())+1)
	if !change(entry, &next) {
		return nil
	}
	p, err := a.sign(entry, &next)
	if err != nil {
		return err
	}
	if entry, err = entry.With(p); err != nil {
		return err
	}
	if err := a.store.AddPlan(l.id, p.Revision, p.Raw); err != nil {
		return fmt.Errorf("the aggregator cannot store the plan: %w", err)
	}
	a.mu.Lock()
	l.entry = entry
	a.mu.Unlock()
	return a.announce(ctx, entry)
}

// stop ends a query before the epoch now under way. Earlier epochs are still
// answered and published.
func (a *Aggregator) stop(ctx context.Context, l *liveQuery) error {
	return a.revise(ctx, l, func(entry board.Entry, p *plan.Plan) bool {
		// A clock set back must not take away an epoch that has been published.
		p.Until = max(entry.Query.EpochAt(a.env.Clock.Now()), a.snapshot(l).next)
		if entry.Over(p.Until) {
			return false
		}
		a.env.Log.Info("query stopped", "query", entry.Query.Name, "id", l.id)
		return true
	})
}

// stopOrphans stops the queries of analysts who are no longer listed.
func (a *Aggregator) stopOrphans(ctx context.Context) {
	for _, l := range a.running() {
		if q := a.snapshot(l).entry.Query; !a.env.Directory.History().IsAnalyst(q.Analyst) {
			if err := a.stop(ctx, l); err != nil {
				a.env.Log.Error("cannot stop a former analyst's query", "query", q.Name, "reason", err)
			}
		}
	}
}
