package aggregator

import (
	"context"
	"fmt"
	"time"

	"privapprox/protocol/plan"
	"privapprox/protocol/query"
)

// prunedError says that a range starts before the oldest epoch that is kept.
type prunedError struct{ kept query.Epoch }

func (e *prunedError) Error() string {
	return fmt.Sprintf("the epochs before %d are past the aggregator's retention", e.kept)
}

func prunedNote(q *query.Query, kept query.Epoch) string {
	return fmt.Sprintf("Epochs before %s are past the aggregator's retention, and are gone.", stamp(q.Start(kept)))
}

// stillKept returns a prunedError if from is gone. Pruning takes the oldest
// epochs first, so nil after a read means that the read missed nothing.
func (s *slider) stillKept(from query.Epoch) error {
	kept, err := s.store.KeptFrom(s.query.ID)
	if err == nil && kept > from {
		return &prunedError{kept}
	}
	return err
}

// keepFrom returns the oldest epoch to keep: the one under way at cutoff, unless
// a running query needs older ones for its latest window or for feedback.
func (s queryState) keepFrom(cutoff time.Time) query.Epoch {
	q := s.entry.Query
	needed := s.next
	if !s.ended() {
		needed -= max(query.Epoch(q.WindowEpochs()+q.SlideEpochs()), plan.Memory)
	}
	return min(needed, q.EpochAt(cutoff))
}

// prune deletes the epochs that are past the retention, and returns when to look again.
func (r *reader) prune(ctx context.Context) time.Time {
	now := r.env.Clock.Now()
	retention := r.config.Retention.Std()
	for _, l := range r.queries.all() {
		state := l.snapshot()
		if err := r.store.Prune(ctx, l.id, state.keepFrom(now.Add(-retention))); err != nil && ctx.Err() == nil {
			r.env.Log.Warn("cannot delete old epochs; will try again", "query", state.entry.Query.Name, "reason", err)
		}
	}
	return now.Add(min(max(retention/10, time.Second), time.Hour))
}
