package aggregator

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"privapprox/protocol/fleet"
	"privapprox/roles/aggregator/internal/store"
	"privapprox/roles/internal/link"
)

const (
	// leastCloseTimeout outlasts a proxy's wait between attempts to reconnect.
	leastCloseTimeout = 10 * time.Second
	retryClosingAfter = 5 * time.Second
)

// closeDue closes one epoch of each query that has one ready, and returns when
// to look again. A query's epochs close in order.
func (a *Aggregator) closeDue(ctx context.Context) time.Time {
	next := a.env.Clock.Now().Add(time.Hour)
	for _, l := range a.running() {
		now := a.now()
		epoch, wait := a.beginClosing(l, now)
		if epoch != nil {
			if err := a.endClosing(l, a.closeEpoch(ctx, l, epoch)); err != nil {
				wait = retryClosingAfter
			}
		}
		next = link.Earliest(next, now.wall.Add(wait))
	}
	for _, id := range a.board.IDs() {
		if state := a.snapshot(a.byID(id)); state.ended() {
			a.board.Drop(id)
		}
	}
	return next
}

// beginClosing returns the query's next epoch if it may close now, and
// otherwise how long it must wait.
func (a *Aggregator) beginClosing(l *liveQuery, now moment) (*openEpoch, time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if l.ended() {
		return nil, time.Hour
	}
	epoch := a.nextEpoch(l)
	untilSeal := l.entry.SealAt(l.next).Sub(now.wall)
	var wait time.Duration
	switch quorumAt, quorum := epoch.quorum(); {
	case epoch.missing() == 0 && len(epoch.manifest.Proxies) > 0:
	case untilSeal > 0:
		wait = untilSeal
	case epoch.missing() == 0:
	case quorum:
		wait = max(quorumAt, a.sealedAt(l, now)) + a.closeTimeout(epoch) - now.running
	default:
		wait = a.sealedAt(l, now) + a.config.WaitLimit.Std() - now.running
	}
	if wait > 0 {
		return nil, wait
	}
	l.closing = true
	return epoch, 0
}

// nextEpoch is called with the lock held.
func (a *Aggregator) nextEpoch(l *liveQuery) *openEpoch {
	history := a.env.Directory.History()
	manifest, ok := history.At(l.entry.Query.Start(l.next))
	if !ok {
		// The epoch began before the fleet did, so it has no proxies.
		manifest = &fleet.Manifest{Shares: history.Latest().Shares, MinBatch: history.Latest().MinBatch}
	}
	return &openEpoch{entry: l.entry, epoch: l.next, manifest: manifest, seals: maps.Clone(l.seals[l.next])}
}

// sealedAt returns the running time at which the query's next epoch was due to
// be sealed, or the aggregator started if that is later.
func (a *Aggregator) sealedAt(l *liveQuery, now moment) time.Duration {
	return max(a.started, now.running-now.wall.Sub(l.entry.SealAt(l.next)))
}

func (a *Aggregator) closeTimeout(epoch *openEpoch) time.Duration {
	deadlines := epoch.entry.Deadlines(epoch.epoch)
	return cmp.Or(a.config.CloseTimeout.Std(), max((deadlines.Seal-deadlines.SendUntil).Std(), leastCloseTimeout))
}

// missing counts the epoch's proxies that have not sealed it.
func (e *openEpoch) missing() (n int) {
	for _, proxy := range e.manifest.Proxies {
		if _, ok := e.seals[proxy.ID]; !ok {
			n++
		}
	}
	return n
}

// quorum returns the running time by which k operators had sealed the epoch,
// in every cell that has so many.
func (e *openEpoch) quorum() (at time.Duration, reached bool) {
	for _, cell := range e.manifest.Cells() {
		proxies := e.manifest.Cell(cell)
		if fleet.Operators(proxies) < e.manifest.Shares {
			continue
		}
		first := make(map[string]time.Duration)
		for _, proxy := range proxies {
			seal, sealed := e.seals[proxy.ID]
			if earlier, seen := first[proxy.Operator]; sealed && (!seen || seal.running < earlier) {
				first[proxy.Operator] = seal.running
			}
		}
		if len(first) < e.manifest.Shares {
			return 0, false
		}
		at = max(at, slices.Sorted(maps.Values(first))[e.manifest.Shares-1])
	}
	return at, true
}

// closeEpoch joins an epoch's runs and stores its panes, which publishes every
// window that ends with it.
func (a *Aggregator) closeEpoch(ctx context.Context, l *liveQuery, epoch *openEpoch) error {
	began := time.Now()
	closed, proxies, err := epoch.join(a.store)
	if err != nil && a.dropDamagedRuns(epoch) {
		closed, proxies, err = epoch.join(a.store)
	}
	if err != nil {
		return err
	}
	if err := a.store.CloseEpoch(l.id, closed, proxies); err != nil {
		return err
	}
	a.diskFailing.Store(false)
	a.measure(closed.Answers, time.Since(began))
	a.mu.Lock()
	delete(l.seals, l.next)
	l.next, l.lastAnswers, l.closing = l.next+1, closed.Answers, false
	a.mu.Unlock()
	a.progress.Notify()
	for proxy := range epoch.seals {
		if err := a.store.DeleteRun(store.Run{Query: l.id, Epoch: epoch.epoch, Proxy: proxy}); err != nil {
			a.env.Log.Error("cannot delete a run; the next start will", "reason", err)
		}
	}
	if err := a.review(ctx, l); err != nil {
		a.env.Log.Error("cannot review a query's plan; it stays as it is", "query", epoch.entry.Query.Name, "reason", err)
	}
	return nil
}

func (a *Aggregator) endClosing(l *liveQuery, failure error) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	before := l.problem
	if l.closing, l.problem = false, ""; failure != nil {
		l.problem = "cannot close an epoch: " + failure.Error()
	}
	if l.problem != "" && l.problem != before {
		a.env.Log.Error("cannot close an epoch; will try again", "query", l.entry.Query.Name, "reason", failure)
	}
	return failure
}
