package link

import (
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"privapprox/roles"
)

// Quota is one peer's part of a protocol, so that no peer can crowd out the others.
type Quota struct {
	// Streams is how many it may have open at once.
	Streams int
	// PerSecond, if set, is how many it may open, after a burst of ten seconds' worth.
	PerSecond float64
}

// CatchUpQuota is far above what a follower asks for.
var CatchUpQuota = Quota{Streams: 4, PerSecond: 10}

const burstSeconds = 10

// pace is a token bucket on a role's running time.
type pace struct {
	clock   roles.Clock
	limiter *rate.Limiter
}

func newPace(clock roles.Clock, perSecond float64, burst int) pace {
	return pace{clock, rate.NewLimiter(rate.Limit(perSecond), burst)}
}

func (p pace) now() time.Time { return time.Unix(0, int64(p.clock.Running())) }
func (p pace) allow() bool    { return p.limiter.AllowN(p.now(), 1) }
func (p pace) rested() bool   { return p.limiter.TokensAt(p.now()) >= float64(p.limiter.Burst()) }

// usage counts each peer's streams of one protocol against a quota.
type usage struct {
	quota Quota
	clock roles.Clock

	mu      sync.Mutex
	peers   map[peer.ID]*peerUsage
	sweepAt int // the size of peers at which to look for entries to forget
}

type peerUsage struct {
	open int
	pace pace
}

// enter reports whether a peer may open one more stream. If so, leave must follow.
func (u *usage) enter(id peer.ID) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	p := u.peers[id]
	if p == nil {
		u.sweep()
		p = &peerUsage{pace: newPace(u.clock, u.quota.PerSecond, int(burstSeconds*u.quota.PerSecond))}
		u.peers[id] = p
	}
	if p.open >= u.quota.Streams || (u.quota.PerSecond > 0 && !p.pace.allow()) {
		return false
	}
	p.open++
	return true
}

func (u *usage) leave(id peer.ID) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.peers[id].open--
}

// sweep keeps the map within twice the peers of the last burstSeconds.
func (u *usage) sweep() {
	if len(u.peers) < u.sweepAt {
		return
	}
	for id, p := range u.peers {
		if p.open == 0 && p.pace.rested() {
			delete(u.peers, id)
		}
	}
	u.sweepAt = max(2*len(u.peers), 64)
}
