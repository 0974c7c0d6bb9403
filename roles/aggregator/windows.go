package aggregator

import (
	"context"
	"errors"

	"privapprox/protocol/estimate"
	"privapprox/protocol/fleet"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/store"
)

// reader reads windows from closed epochs, and prunes those past the retention. It keeps no state.
type reader struct{ *common }

// slider computes a query's windows one after another. A window is a pure
// function of closed epochs, which never change, so none is stored; and moving
// on costs only the epochs that enter and leave.
type slider struct {
	store       store.Store
	query       *query.Signed
	manifests   *fleet.History // may be nil; see withoutThinPanes
	sum         *estimate.Sum
	from, until query.Epoch // the epochs in sum
}

// window returns a prunedError rather than a window that lacks some of its epochs.
func (s *slider) window(from, until query.Epoch) (*estimate.Window, error) {
	oldest, err := s.slide(from, until)
	if err == nil {
		err = s.stillKept(oldest)
	}
	if err != nil {
		s.sum = nil
		if pruned, ok := errors.AsType[*prunedError](err); ok && pruned.kept <= from {
			// Only epochs that had to leave the sum are gone.
			return s.window(from, until)
		}
		return nil, err
	}
	window := s.sum.Window(from, until)
	return &window, nil
}

// slide moves the sum, and returns the oldest epoch that it relied on the store for.
func (s *slider) slide(from, until query.Epoch) (oldest query.Epoch, err error) {
	if s.sum == nil || from < s.from || from >= s.until || until < s.until {
		s.sum = estimate.NewSum(s.query.ID, s.query.Query)
		s.from, s.until = from, from
	}
	if err := s.store.Epochs(s.query.ID, s.from, from, s.withoutThinPanes(s.sum.Remove)); err != nil {
		return 0, err
	}
	if err := s.store.Epochs(s.query.ID, s.until, until, s.withoutThinPanes(s.sum.Add)); err != nil {
		return 0, err
	}
	oldest = s.from
	s.from, s.until = from, until
	return oldest, nil
}

// withoutThinPanes applies an epoch's minimum batch before f sees it, since
// earlier releases stored thin panes. Without manifests, a Sum omits an epoch with a thin stratum whole.
func (s *slider) withoutThinPanes(f func(*estimate.Epoch) error) func(*estimate.Epoch) error {
	if s.manifests == nil {
		return f
	}
	return func(e *estimate.Epoch) error {
		if s.query.Strata == nil && len(e.Panes) < 2 {
			return f(e)
		}
		if manifest, ok := s.manifests.At(s.query.Start(e.Epoch)); ok {
			e.ApplyMinBatch(manifest.MinBatch)
		}
		return f(e)
	}
}

// floorTo rounds an epoch down to a multiple of step.
func floorTo(epoch, step query.Epoch) query.Epoch { return epoch - (epoch%step+step)%step }

// windowAfter returns the epochs of the first window that ends after the start
// of a given epoch, and whether it is published yet. Windows end at multiples
// of the slide; they are cut to the query's life at both ends.
func (s queryState) windowAfter(after query.Epoch) (from, until query.Epoch, published bool) {
	q := s.entry.Query
	first := s.entry.Latest().First
	slide := query.Epoch(q.SlideEpochs())
	after = max(after, first)
	until = floorTo(after, slide) + slide
	from = max(first, until-query.Epoch(q.WindowEpochs()))
	if s.ended() {
		until = min(until, s.next)
	}
	return from, until, until <= s.next && until > max(from, after)
}

// watchStart returns the epoch after whose start the first window to send ends.
func (s queryState) watchStart(request *wire.Request) query.Epoch {
	q := s.entry.Query
	if request.After != nil {
		return q.EpochAt(*request.After)
	}
	slide := query.Epoch(q.SlideEpochs())
	last := floorTo(s.next, slide)
	if s.ended() && last < s.next {
		last += slide
	}
	return last - slide*query.Epoch(min(max(request.Last, 0), int64(s.next-s.entry.Latest().First)+1))
}

// watch sends a query's windows until it ends. Each watcher reads the store at
// its own pace, so a slow one holds up nothing else.
func (r *reader) watch(ctx context.Context, l *liveQuery, request *wire.Request,
	status func(*liveQuery) *wire.QueryStatus, send func(*wire.Reply) error,
) error {
	state := l.snapshot()
	windows := slider{store: r.store, query: state.entry.Query, manifests: r.env.Directory.History()}
	after := max(state.watchStart(request), state.entry.Latest().First)
	start := state.entry.Query.Start(after)
	if err := send(&wire.Reply{Query: status(l), After: &start}); err != nil {
		return err
	}
	for {
		var from, until query.Epoch
		var published bool
		err := r.queries.progress.Await(ctx, func() bool {
			state = l.snapshot()
			from, until, published = state.windowAfter(after)
			return published || state.ended()
		})
		if err != nil || !published {
			return err
		}
		window, err := windows.window(from, until)
		reply := &wire.Reply{Window: window}
		if pruned, ok := errors.AsType[*prunedError](err); ok {
			// Go on with the first window that is still whole.
			q := state.entry.Query
			reply.Note = prunedNote(q.Query, pruned.kept)
			until = max(until, floorTo(pruned.kept+query.Epoch(q.WindowEpochs())-1, query.Epoch(q.SlideEpochs())))
		} else if err != nil {
			return err
		}
		if err := send(reply); err != nil {
			return err
		}
		after = until
	}
}
