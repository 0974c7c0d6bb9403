package rig

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"privapprox/protocol/query"
	"privapprox/protocol/wire"
)

// Submit starts a query, and returns once every running node has it.
func (r *Rig) Submit(ctx context.Context, q *query.Query) (*wire.QueryStatus, error) {
	if err := r.Clock.Settle(ctx); err != nil {
		return nil, err
	}
	status, err := r.Analyst.Submit(ctx, q)
	if err != nil {
		return nil, err
	}
	return status, r.Spread(ctx)
}

// follower is what proxies and clients have in common.
type follower interface {
	Await(context.Context, query.ID, uint32) error
	Refresh()
}

// gossipTime is how long gossip gets, in real time, before a node is told to
// catch up, which on a real clock it would do by itself.
const gossipTime = 2 * time.Second

// Spread returns once every running node has the aggregator's newest plans.
// Gossip takes real time, which the simulated clock would outrun. A node that
// is cut off is given up on.
func (r *Rig) Spread(ctx context.Context) error {
	queries, err := r.Queries()
	if err != nil {
		return err
	}
	patient, cancel := context.WithTimeout(ctx, gossipTime)
	defer cancel()
	for _, f := range r.followers() {
		for _, q := range queries {
			if f.Await(patient, q.ID, q.Plan.Revision) != nil {
				f.Refresh()
				if err := r.Clock.Settle(ctx); err != nil {
					return err
				}
			}
		}
	}
	return ctx.Err()
}

// followers returns the running proxies, then the running clients.
func (r *Rig) followers() (running []follower) {
	for _, m := range r.Members() {
		switch {
		case m.Node != nil && m.Node.Proxy != nil:
			running = append(running, m.Node.Proxy)
		case m.Node != nil && m.Node.Client != nil:
			running = append(running, m.Node.Client)
		}
	}
	return running
}

// Phase is how far an epoch has come.
type Phase int

// The phases of an epoch, in order.
const (
	// Recorded: the clients have randomized their answers, and sent nothing.
	Recorded Phase = iota
	// Sent: every client has tried to send.
	Sent
	// Sealed: the proxies take no more. For a local query they have tried to deliver their runs.
	Sealed
	// Exchanged: the proxies of a summed query have stopped waiting for their partners.
	Exchanged
	// Released: they have tried to deliver their sums.
	Released
)

// Last returns the phase that ends an epoch of a query. Reach does nothing for later ones.
func Last(q *query.Query) Phase {
	if q.Mode == query.Summed {
		return Released
	}
	return Sealed
}

// retries is how often a client can try a failed share again before the seal,
// and a proxy its partner before the exchange ends.
const retries = 4

// Reach moves the clock to one phase of an epoch, from the phase before.
func (r *Rig) Reach(ctx context.Context, q *wire.QueryStatus, epoch query.Epoch, phase Phase) error {
	end := q.Query.End(epoch)
	deadlines := q.Plan.Deadlines
	if phase > Last(q.Query) {
		return nil
	}
	switch phase {
	case Recorded:
		// Nodes get a moment before the SQL runs to find a peer that has come back.
		if err := errors.Join(r.Clock.Jump(ctx, end), r.Spread(ctx)); err != nil {
			return err
		}
		if err := r.Clock.Jump(ctx, end.Add(deadlines.Evaluate.Std())); err != nil {
			return err
		}
		return r.Clock.Jump(ctx, end.Add(deadlines.SendFrom.Std()-time.Nanosecond))
	case Sent:
		return r.Clock.Jump(ctx, end.Add(deadlines.SendUntil.Std()))
	case Sealed:
		return r.Clock.Walk(ctx, end.Add(deadlines.Seal.Std()), retries)
	case Exchanged:
		return r.Clock.Walk(ctx, end.Add(deadlines.Exchange.Std()), retries)
	default:
		return r.Clock.Jump(ctx, end.Add(deadlines.Release.Std()))
	}
}

// RunEpoch takes an epoch through every phase.
func (r *Rig) RunEpoch(ctx context.Context, q *wire.QueryStatus, epoch query.Epoch) error {
	for phase := Recorded; phase <= Last(q.Query); phase++ {
		if err := r.Reach(ctx, q, epoch, phase); err != nil {
			return err
		}
	}
	return nil
}

// Drain moves the clock on, through whatever time-outs it takes, until the
// aggregator has closed a query's epochs before until.
func (r *Rig) Drain(ctx context.Context, id query.ID, until query.Epoch) error {
	for step := time.Second; step < 7*24*time.Hour; step *= 2 {
		queries, err := r.Queries()
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(queries, func(q wire.QueryStatus) bool { return q.ID == id && q.NextEpoch < until }) {
			return nil
		}
		if err := r.Clock.Jump(ctx, r.Clock.Now().Add(step)); err != nil {
			return err
		}
	}
	return fmt.Errorf("the aggregator did not close the epochs of query %s", id)
}

// SpreadManifest brings the owner's changes to every running node, without the
// real time that it takes them to notice.
func (r *Rig) SpreadManifest(ctx context.Context) error {
	if err := errors.Join(r.Owner.Sync(ctx), r.Clock.Settle(ctx)); err != nil {
		return err
	}
	for _, f := range r.followers() {
		f.Refresh()
		if err := r.Clock.Settle(ctx); err != nil {
			return err
		}
	}
	return nil
}
