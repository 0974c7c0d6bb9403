package testnet

import (
	"context"
	"slices"
	"time"

	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/testnet/internal/dataset"
	"privapprox/testnet/internal/rig"
)

const (
	// lookAgain is how often, in real time, a standing clock looks for new queries.
	lookAgain = 50 * time.Millisecond
	// keepRows is how long repeated readings stay, at least, for a later query's lookback.
	keepRows = 7 * 24 * time.Hour
)

// pacedReplay is one call of Serve. Queries come and go at any moment, so it
// moves the clock one stop at a time, to whichever query's is next.
type pacedReplay struct {
	*replay
	repeater *dataset.Repeater
	queries  map[query.ID]*pacedQuery // written under mu
	notUntil time.Time                // real time before which no epoch ends
	patience time.Duration            // the last step taken for the aggregator's time-outs
}

// dueStop is one query's next stop.
type dueStop struct {
	rig.Stop
	query *pacedQuery
}

// step either waits a moment or goes to the next stop, never both. So the clock
// moves on a fresh list of queries, and does not jump over a new one's epochs.
func (p *pacedReplay) step(ctx context.Context) error {
	if err := p.rig.Spread(ctx); err != nil {
		return err
	}
	queries, err := p.rig.Queries()
	if err != nil {
		return err
	}
	if len(queries) == 0 {
		return pause(ctx, lookAgain)
	}
	due, shortest, err := p.nextStops(ctx, queries)
	if err != nil {
		return err
	}
	if len(due) == 0 {
		// Only time-outs keep the last epochs open.
		p.patience = min(max(2*p.patience, time.Second), time.Hour)
		if err := p.rig.Clock.Jump(ctx, p.rig.Clock.Now().Add(p.patience)); err != nil {
			return err
		}
		return pause(ctx, lookAgain)
	}
	p.patience = 0
	if slices.ContainsFunc(due, func(s dueStop) bool { return s.Ends && s.query.Query.Every.Std() == shortest }) {
		if wait := time.Until(p.notUntil); wait > 0 {
			return pause(ctx, min(wait, lookAgain))
		}
		p.notUntil = time.Now().Add(p.config.Dashboard.Pace)
	}
	return p.visit(ctx, due)
}

// nextStops returns the earliest stops, and the shortest epoch of the queries that have any left.
func (p *pacedReplay) nextStops(ctx context.Context, queries []wire.QueryStatus) (due []dueStop, shortest time.Duration, err error) {
	now := p.rig.Clock.Now()
	for i := range queries {
		q, err := p.track(ctx, &queries[i])
		if err != nil {
			return nil, 0, err
		}
		stop, found := rig.NextStop(&queries[i], now)
		if !found {
			continue
		}
		if every := q.Query.Every.Std(); shortest == 0 || every < shortest {
			shortest = every
		}
		switch {
		case len(due) == 0 || stop.At.Before(due[0].At):
			due = []dueStop{{stop, q}}
		case stop.At.Equal(due[0].At):
			due = append(due, dueStop{stop, q})
		}
	}
	return due, shortest, nil
}

// visit moves the clock to some stops, which are at one time, and does what is due there.
func (p *pacedReplay) visit(ctx context.Context, due []dueStop) error {
	if err := p.rig.Clock.Jump(ctx, due[0].At); err != nil {
		return err
	}
	for _, stop := range due {
		if err := p.arrive(ctx, stop); err != nil {
			return err
		}
	}
	return nil
}

func (p *pacedReplay) arrive(ctx context.Context, stop dueStop) error {
	q := stop.query
	switch {
	case stop.Ends:
		return p.endEpoch(ctx, q, stop.Epoch)
	case !stop.Completes:
		return nil
	case stop.Phase == rig.Sent:
		truths, known := q.answering[stop.Epoch]
		delete(q.answering, stop.Epoch)
		if known {
			if err := p.misanswer(ctx, &q.subject, stop.Epoch, truths); err != nil {
				return err
			}
		}
	case stop.Phase == rig.Last(q.Query) && q.ID == p.query.ID:
		p.countEpoch()
	}
	return p.restartSome(ctx)
}

// endEpoch readies an epoch's readings and its truth, before the devices run the SQL.
func (p *pacedReplay) endEpoch(ctx context.Context, q *pacedQuery, epoch query.Epoch) error {
	end := q.Query.End(epoch)
	if p.config.has(ProxyDown) && end.After(p.query.Query.End(p.data.First)) {
		if err := p.rig.Proxies[len(p.rig.Proxies)-1].Stop(); err != nil {
			return err
		}
	}
	if q.ID == p.query.ID {
		if err := p.stopAt(ctx, epoch); err != nil {
			return err
		}
	}
	reach := keepRows
	for _, other := range p.queries {
		reach = max(reach, (other.Query.Every + other.Query.Lookback + other.plans[0].Deadlines.Due()).Std())
	}
	if err := p.repeater.Cover(ctx, end.Add(-reach), end); err != nil {
		return err
	}
	return p.recordTruth(ctx, q, epoch)
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err()
}
