package link

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/fleet"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/internal/queryset"
	"privapprox/roles/internal/signal"
)

// FollowOptions says whom a node follows, and how.
type FollowOptions struct {
	// Members returns the peers to stay connected to.
	Members func() []fleet.Member
	// Prepare, if set, completes each request, and Receive sees each reply.
	Prepare func(*wire.CatchUp)
	Receive func(peer.ID, *wire.CatchUpReply)
	// Renewals, if set, gives a request's field of that name.
	Renewals func(peer.ID) int64
	// LongestRetry bounds the wait before dialling again, and LongestQuiet the
	// wait between two catch-ups.
	LongestRetry, LongestQuiet time.Duration
}

// Follower keeps a node connected to the peers above it (a client to its
// proxies, a proxy to the aggregators) and its set of queries caught up with theirs.
type Follower struct {
	group   *Group
	env     roles.Env
	queries *queryset.Set
	options FollowOptions
	// Changed fires when a catch-up succeeds or fails.
	Changed signal.Signal

	mu        sync.Mutex
	upstreams map[peer.ID]*upstream
}

// upstream is one followed peer. Follower.mu guards all but alarm and cancel.
type upstream struct {
	alarm  roles.Alarm
	cancel context.CancelFunc

	member      fleet.Member
	status      roles.LinkStatus
	stale       bool              // a catch-up is wanted now
	unconfirmed bool              // one is wanted soon, since this node has a query that it did not list
	digest      uint64            // of the last bulletin taken
	listed      map[query.ID]bool // the queries in that bulletin
	absent      map[query.ID]bool // those that we held when we last asked, and not in it
}

// NewFollower returns a follower that is not yet started.
func NewFollower(group *Group, env roles.Env, queries *queryset.Set, options FollowOptions) *Follower {
	return &Follower{group: group, env: env, queries: queries, options: options, upstreams: make(map[peer.ID]*upstream)}
}

// Start follows until the group stops.
func (f *Follower) Start() {
	notifiee := &network.NotifyBundle{DisconnectedF: func(_ network.Network, conn network.Conn) {
		f.with(conn.RemotePeer(), func(u *upstream) {
			if u.status.Connected {
				u.stale = true
				u.alarm.Wake()
			}
		})
	}}
	f.env.Host.Network().Notify(notifiee)
	f.group.Defer(func() { f.env.Host.Network().StopNotify(notifiee) })

	f.group.Defer(f.queries.Changed.Watch(f.confirmQueries))

	alarm := f.env.Clock.Alarm()
	f.group.Defer(f.env.Directory.Watch(alarm.Wake))
	f.group.Loop(alarm, func(ctx context.Context) time.Time {
		f.reconcile(ctx)
		return f.env.Clock.Now().Add(time.Minute) // Members may depend on more than the manifest
	})
}

// reconcile starts and stops following peers as the manifest changes.
func (f *Follower) reconcile(ctx context.Context) {
	members := f.options.Members()
	f.mu.Lock()
	defer f.mu.Unlock()
	for id, u := range f.upstreams {
		if _, wanted := fleet.Find(members, id); !wanted {
			u.cancel()
			delete(f.upstreams, id)
		}
	}
	for _, member := range members {
		u := f.upstreams[member.ID]
		if u == nil {
			following, cancel := context.WithCancel(ctx)
			u = &upstream{alarm: f.env.Clock.Alarm(), cancel: cancel, stale: true}
			f.upstreams[member.ID] = u
			f.group.GoWith(u.alarm, func(context.Context) {
				f.follow(following, u)
				_ = f.env.Host.Network().ClosePeer(member.ID)
			})
		}
		u.member = member
		u.status.ID = member.ID
		u.status.Operator = member.Operator
		u.status.Addresses = member.Addresses
	}
}

// confirmQueries has each peer asked about the queries that it has not listed.
func (f *Follower) confirmQueries() {
	ids := f.queries.IDs()
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, u := range f.upstreams {
		if slices.ContainsFunc(ids, func(id query.ID) bool { return !u.listed[id] }) {
			u.unconfirmed = true
			u.alarm.Wake()
		}
	}
}

// Listing returns the peers whose last bulletin had a query. A signature shows
// that a query once ran; only they can tell that it still does.
func (f *Follower) Listing(id query.ID) (members []fleet.Member) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, u := range f.upstreams {
		if u.listed[id] {
			members = append(members, u.member)
		}
	}
	return members
}

func (f *Follower) with(id peer.ID, do func(*upstream)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if u := f.upstreams[id]; u != nil {
		do(u)
	}
}

// Refresh asks for a catch-up with a peer, unless digest shows there is no need.
func (f *Follower) Refresh(id peer.ID, digest uint64) {
	f.with(id, func(u *upstream) {
		if digest == 0 || digest != u.digest {
			u.stale = true
			u.alarm.Wake()
		}
	})
}

// RefreshAll asks for a catch-up with every peer.
func (f *Follower) RefreshAll() {
	for _, status := range f.Status() {
		f.Refresh(status.ID, 0)
	}
}

// Connected reports whether the last catch-up with a peer succeeded.
func (f *Follower) Connected(id peer.ID) (connected bool) {
	f.with(id, func(u *upstream) { connected = u.status.Connected })
	return connected
}

// Status describes every followed peer, by operator.
func (f *Follower) Status() []roles.LinkStatus {
	f.mu.Lock()
	defer f.mu.Unlock()
	statuses := make([]roles.LinkStatus, 0, len(f.upstreams))
	for _, id := range slices.Sorted(maps.Keys(f.upstreams)) {
		statuses = append(statuses, f.upstreams[id].status)
	}
	slices.SortStableFunc(statuses, func(a, b roles.LinkStatus) int { return strings.Compare(a.Operator, b.Operator) })
	return statuses
}
