package aggregator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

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
	unread := a.readLog()
	failure := unread
	for _, l := range a.running() {
		if unread != nil {
			// The log may have a revision that devices have answered under.
			a.endClosing(ctx, l, unread)
			continue
		}
		now := a.now()
		wait, err := a.advance(ctx, l, now)
		if a.endClosing(ctx, l, err); err != nil {
			failure = cmp.Or(failure, err)
			continue
		}
		next = link.Earliest(next, now.wall.Add(wait))
	}
	for _, id := range a.announced.IDs() {
		if state := a.snapshot(a.byID(id)); state.ended() {
			a.announced.Drop(id)
		}
	}
	if a.noteStore(ctx, failure); failure != nil {
		return link.Earliest(next, a.env.Clock.Now().Add(retryClosingAfter))
	}
	return next
}

// advance closes a query's next epoch if it is due, and returns how long to wait.
func (a *Aggregator) advance(ctx context.Context, l *liveQuery, now moment) (time.Duration, error) {
	if err := cmp.Or(a.readNext(l), a.readSeals(l)); err != nil {
		return 0, err
	}
	epoch, wait := a.beginClosing(l, now)
	if epoch != nil {
		if err := a.closeEpoch(ctx, l, epoch); err != nil {
			return 0, err
		}
	}
	if state := a.snapshot(l); state.next > state.entry.Latest().First && state.reviewed != state.next {
		if err := a.review(ctx, l); err != nil && ctx.Err() == nil {
			a.env.Log.Error("cannot review a query's plan; it stays as it is", "query", state.entry.Query.Name, "reason", err)
		}
	}
	return wait, nil
}

// storeAway reports whether a failure keeps every proxy from delivering.
func storeAway(err error) bool {
	return errors.Is(err, store.ErrUnavailable) || errors.Is(err, errDiscontinuous)
}

// noteStore starts the time-outs afresh while the store is away, and logs its going and coming.
func (a *Aggregator) noteStore(ctx context.Context, failure error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	away := a.cluster != nil && storeAway(failure)
	if away || a.storeProblem != "" {
		a.started = a.env.Clock.Running()
	}
	switch {
	case away && a.storeProblem == "" && ctx.Err() == nil:
		a.storeProblem = failure.Error()
		a.env.Log.Warn("cannot use NATS; the proxies keep their runs meanwhile", "reason", failure)
	case !away && a.storeProblem != "":
		a.storeProblem = ""
		a.env.Log.Info("NATS is usable again")
	}
}

// beginClosing returns the query's next epoch if it may close now, and
// otherwise how long it must wait.
func (a *Aggregator) beginClosing(l *liveQuery, now moment) (*openEpoch, time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if l.ended() {
		return nil, time.Hour
	}
	if a.storeProblem != "" {
		a.started = now.running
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
	epoch := &openEpoch{entry: l.entry, epoch: l.next, manifest: manifest, seals: make(map[peer.ID]moment), passed: l.passed}
	maps.Copy(epoch.seals, l.seals)
	return epoch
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

// closeEpoch joins an epoch's runs and stores its panes, which publishes every
// window that ends with it. Another aggregator may get there first.
func (a *Aggregator) closeEpoch(ctx context.Context, l *liveQuery, epoch *openEpoch) error {
	// Closing the queries before this one may have outlasted an epoch.
	if err := a.readLog(); err != nil || a.snapshot(l).entry.Latest() != epoch.entry.Latest() {
		return err
	}
	began := time.Now()
	closing, tallies, err := a.store.Tally(ctx, epoch.closing())
	if err == nil {
		closed, proxies := closing.Result(tallies)
		a.capLost(closed)
		closed.Degraded = closed.Degraded || a.shortOverCap(l, closed)
		if err = a.store.CloseEpoch(l.id, closed, proxies); err == nil {
			a.measure(closed.Answers, time.Since(began))
		}
		for _, proxy := range slices.Concat(closing.Cells...) {
			if proxy.Damage != nil {
				a.env.Log.Error("a stored run is damaged, and its epoch closes without it; check the disk",
					"query", epoch.entry.Query.Name, "proxy", proxy.ID, "reason", proxy.Damage)
			}
		}
	}
	if err != nil && !errors.Is(err, store.ErrConflict) {
		return err
	}
	if err := a.readNext(l); err != nil {
		return err
	}
	if a.snapshot(l).next <= epoch.epoch {
		return fmt.Errorf("%w: it does not have the closed epoch yet", store.ErrUnavailable)
	}
	if err := a.store.DeleteRuns(l.id, epoch.epoch); err != nil {
		a.env.Log.Error("cannot delete a closed epoch's runs", "reason", err)
	}
	return nil
}

func (a *Aggregator) endClosing(ctx context.Context, l *liveQuery, failure error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	before := l.problem
	if l.closing, l.problem = false, ""; failure != nil {
		l.problem = "cannot close an epoch: " + failure.Error()
	}
	if l.problem != before && failure != nil && !storeAway(failure) && ctx.Err() == nil {
		a.env.Log.Error("cannot close an epoch; will try again", "query", l.entry.Query.Name, "reason", failure)
	}
}
