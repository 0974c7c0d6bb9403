package aggregator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/fleet"
	"privapprox/protocol/query"
	"privapprox/roles/aggregator/internal/join"
	"privapprox/roles/aggregator/internal/store"
	"privapprox/roles/internal/link"
)

const (
	// leastCloseTimeout outlasts a proxy's wait between attempts to reconnect.
	leastCloseTimeout = 10 * time.Second
	retryClosingAfter = 5 * time.Second
)

// closer takes the proxies' runs, and closes each epoch once it has them or has waited long enough.
type closer struct {
	*common
	planner *planner

	mu     sync.Mutex
	states map[query.ID]*closingState
	// started is the running time from which time-outs count: that of the start,
	// or of the store's last failure, when no proxy could deliver.
	started time.Duration
	// storeProblem is that failure, while it lasts.
	storeProblem string
	// unstored has the proxies whose last run the disk refused, and why.
	unstored map[peer.ID]error
}

// closingState is how near a query's next epoch is to closing.
type closingState struct {
	queryState
	seals     map[peer.ID]moment // the stored runs of next, with when each arrived
	passed    []peer.ID          // the proxies that had delivered a later epoch when seals was read
	uploading map[peer.ID]bool   // the proxies whose run is being received
	closing   bool               // set while next is being joined
	problem   string             // why next could not be closed
}

// stateOf forgets what it knew of an epoch that has closed since. It is called with the lock held.
func (c *closer) stateOf(l *liveQuery) *closingState {
	s := c.states[l.id]
	if s == nil {
		s = &closingState{uploading: make(map[peer.ID]bool)}
		c.states[l.id] = s
	}
	current := l.snapshot()
	if current.next != s.next {
		*s = closingState{uploading: s.uploading, problem: s.problem}
	}
	s.queryState = current
	return s
}

// moment is one instant on both clocks. Time-outs use running time, so they
// start afresh with the process and ignore a change of the wall clock.
type moment struct {
	wall    time.Time
	running time.Duration
}

func (c *closer) now() moment { return moment{c.env.Clock.Now(), c.env.Clock.Running()} }

// closeDue closes one epoch of each query that has one ready, and returns when
// to look again. A query's epochs close in order.
func (c *closer) closeDue(ctx context.Context) time.Time {
	next := c.env.Clock.Now().Add(time.Hour)
	unread := c.queries.readLog()
	failure := unread
	for _, l := range c.queries.running() {
		if unread != nil {
			// The log may have a revision that devices have answered under.
			c.endClosing(ctx, l, unread)
			continue
		}
		now := c.now()
		wait, err := c.advance(ctx, l, now)
		c.endClosing(ctx, l, err)
		if err != nil {
			failure = cmp.Or(failure, err)
			continue
		}
		next = link.Earliest(next, now.wall.Add(wait))
	}
	for _, id := range c.queries.announced.IDs() {
		if c.queries.byID(id).snapshot().ended() {
			c.queries.announced.Drop(id)
		}
	}
	c.noteStore(ctx, failure)
	if failure != nil {
		return link.Earliest(next, c.env.Clock.Now().Add(retryClosingAfter))
	}
	return next
}

// advance closes a query's next epoch if it is due, and returns how long to wait.
func (c *closer) advance(ctx context.Context, l *liveQuery, now moment) (time.Duration, error) {
	if err := cmp.Or(c.queries.readNext(l), c.readSeals(l)); err != nil {
		return 0, err
	}
	epoch, wait := c.beginClosing(l, now)
	if epoch != nil {
		if err := c.closeEpoch(ctx, l, epoch); err != nil {
			return 0, err
		}
	}
	if state := l.snapshot(); state.next > state.entry.Latest().First && c.planner.outlookOf(l).next != state.next {
		if err := c.planner.review(ctx, l); err != nil && ctx.Err() == nil {
			c.env.Log.Error("cannot review a query's plan; it stays as it is", "query", state.entry.Query.Name, "reason", err)
		}
	}
	return wait, nil
}

// storeAway reports whether a failure keeps every proxy from delivering.
func storeAway(err error) bool {
	return errors.Is(err, store.ErrUnavailable) || errors.Is(err, errDiscontinuous)
}

// noteStore starts the time-outs afresh while the store is away, and logs its going and coming.
func (c *closer) noteStore(ctx context.Context, failure error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	away := c.store.outage(failure)
	if away || c.storeProblem != "" {
		c.started = c.env.Clock.Running()
	}
	switch {
	case away && c.storeProblem == "" && ctx.Err() == nil:
		c.storeProblem = failure.Error()
		c.env.Log.Warn("cannot use NATS; the proxies keep their runs meanwhile", "reason", failure)
	case !away && c.storeProblem != "":
		c.storeProblem = ""
		c.env.Log.Info("NATS is usable again")
	}
}

// readSeals finds the runs of a query's next epoch that have not been seen yet,
// and the proxies that have gone on without delivering one.
func (c *closer) readSeals(l *liveQuery) error {
	c.mu.Lock()
	epoch := c.nextEpoch(c.stateOf(l))
	c.mu.Unlock()
	var missing []peer.ID
	for _, proxy := range epoch.manifest.Proxies {
		if _, seen := epoch.seals[proxy.ID]; !seen {
			missing = append(missing, proxy.ID)
		}
	}
	// Asked in the other order, a proxy could deliver this epoch and the next in
	// between, and seem to have skipped one.
	var passed []peer.ID
	if !c.env.Clock.Now().Before(epoch.entry.DueAt(epoch.epoch)) {
		var err error
		if passed, err = c.store.Passed(l.id, epoch.epoch, missing); err != nil {
			return err
		}
	}
	stored, err := c.store.Seals(l.id, epoch.epoch, missing)
	if err != nil {
		return err
	}
	now := c.now()
	c.mu.Lock()
	defer c.mu.Unlock()
	for proxy, at := range stored {
		epoch.seals[proxy] = moment{at, now.running - max(now.wall.Sub(at), 0)}
	}
	if s := c.stateOf(l); s.next == epoch.epoch {
		s.seals = epoch.seals
		s.passed = passed
	}
	return nil
}

// beginClosing returns the query's next epoch if it may close now, and
// otherwise how long it must wait.
func (c *closer) beginClosing(live *liveQuery, now moment) (*openEpoch, time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	l := c.stateOf(live)
	if l.ended() {
		return nil, time.Hour
	}
	if c.storeProblem != "" {
		c.started = now.running
	}
	epoch := c.nextEpoch(l)
	untilDue := l.entry.DueAt(l.next).Sub(now.wall)
	var wait time.Duration
	switch quorumAt, quorum := epoch.quorum(); {
	case epoch.missing() == 0 && len(epoch.seals) > 0:
	case untilDue > 0:
		wait = untilDue
	case epoch.missing() == 0:
	case quorum:
		wait = max(quorumAt, c.sealedAt(l, now)) + c.closeTimeout(epoch) - now.running
	default:
		wait = c.sealedAt(l, now) + c.config.WaitLimit.Std() - now.running
	}
	if wait > 0 {
		return nil, wait
	}
	l.closing = true
	return epoch, 0
}

// nextEpoch is called with the lock held.
func (c *closer) nextEpoch(l *closingState) *openEpoch {
	history := c.env.Directory.History()
	manifest, ok := history.At(l.entry.Query.Start(l.next))
	if !ok {
		// The epoch began before the fleet did, so it has no proxies.
		manifest = &fleet.Manifest{Shares: history.Latest().Shares, MinBatch: history.Latest().MinBatch}
	}
	epoch := &openEpoch{entry: l.entry, epoch: l.next, manifest: manifest, seals: make(map[peer.ID]moment), passed: l.passed}
	maps.Copy(epoch.seals, l.seals)
	if join.KindOf(l.entry.Latest().Scheme).Optional() {
		epoch.switched = c.summers.switchedAfter(manifest, l.entry.Query.End(l.next))
		for _, proxy := range manifest.Proxies {
			if c.summers.declines(proxy) {
				epoch.excused = append(epoch.excused, proxy.ID)
			}
		}
	}
	return epoch
}

// sealedAt returns the running time at which the query's next epoch was due to
// be sealed, or the aggregator started if that is later.
func (c *closer) sealedAt(l *closingState, now moment) time.Duration {
	return max(c.started, now.running-now.wall.Sub(l.entry.DueAt(l.next)))
}

func (c *closer) closeTimeout(epoch *openEpoch) time.Duration {
	deadlines := epoch.entry.Deadlines(epoch.epoch)
	return cmp.Or(c.config.CloseTimeout.Std(), max((deadlines.Seal-deadlines.SendUntil).Std(), leastCloseTimeout))
}

// closeEpoch joins an epoch's runs and stores its panes, which publishes every
// window that ends with it. Another aggregator may get there first.
func (c *closer) closeEpoch(ctx context.Context, l *liveQuery, epoch *openEpoch) error {
	// Closing the queries before this one may have outlasted an epoch.
	if err := c.queries.readLog(); err != nil || l.snapshot().entry.Latest() != epoch.entry.Latest() {
		return err
	}
	if err := c.storePanes(ctx, l, epoch); err != nil && !errors.Is(err, store.ErrConflict) {
		return err
	}
	if err := c.queries.readNext(l); err != nil {
		return err
	}
	if l.snapshot().next <= epoch.epoch {
		return fmt.Errorf("%w: it does not have the closed epoch yet", store.ErrUnavailable)
	}
	if err := c.store.DeleteRuns(l.id, epoch.epoch); err != nil {
		c.env.Log.Error("cannot delete a closed epoch's runs", "reason", err)
	}
	return nil
}

func (c *closer) endClosing(ctx context.Context, l *liveQuery, failure error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.stateOf(l)
	s.closing = false
	if failure == nil {
		s.problem = ""
		return
	}
	before := s.problem
	s.problem = "cannot close an epoch: " + failure.Error()
	if s.problem != before && !storeAway(failure) && ctx.Err() == nil {
		c.env.Log.Error("cannot close an epoch; will try again", "query", s.entry.Query.Name, "reason", failure)
	}
}

func (c *closer) storePanes(ctx context.Context, l *liveQuery, epoch *openEpoch) error {
	began := time.Now()
	closing, tallies, err := c.store.Tally(ctx, epoch.closing())
	if err != nil {
		return err
	}
	closed, proxies, err := closing.Result(tallies)
	if err != nil {
		return err
	}
	capLost(closed, c.register)
	c.summers.noteConsent(closed, epoch.manifest)
	closed.Degraded = closed.Degraded || c.capOf(epoch.entry.Latest()).shortOverCap(l, closed)
	if err = c.store.CloseEpoch(l.id, closed, proxies); err == nil {
		c.planner.measure(closed.Answers, time.Since(began))
	}
	for _, proxy := range slices.Concat(closing.Cells...) {
		if proxy.Damage != nil {
			c.env.Log.Error("a stored run is damaged, and its epoch closes without it; check the disk",
				"query", epoch.entry.Query.Name, "proxy", proxy.ID, "reason", proxy.Damage)
		}
	}
	return err
}
