package link

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"privapprox/protocol/fleet"
	"privapprox/protocol/wire"
)

// serveCatchUp has a node serve its queries, except while refuse is set.
func (n *testNode) serveCatchUp() (refuse *atomic.Bool) {
	refuse = new(atomic.Bool)
	n.group.Handle(wire.CatchUpProtocol, CatchUpQuota, func(_ context.Context, stream network.Stream) error {
		return ServeCatchUp(stream, n.Clock, n.queries, func(*wire.CatchUp, *wire.CatchUpReply) error {
			if refuse.Load() {
				return errors.New("not a member")
			}
			return nil
		})
	})
	return refuse
}

// follow starts a follower. Its refresh returns after a new catch-up with one peer has been acted on.
func (n *testNode) follow(t *testing.T, members ...fleet.Member) (f *Follower, refresh func(*testNode)) {
	t.Helper()
	f = NewFollower(n.group, n.Env, n.queries, FollowOptions{
		Members:      func() []fleet.Member { return members },
		LongestRetry: time.Minute, LongestQuiet: time.Minute,
	})
	var reports atomic.Int64
	n.group.Defer(f.Changed.Watch(func() { reports.Add(1) }))
	f.Start()
	eventually(t, "every peer was asked", func() bool { return reports.Load() == int64(len(members)) })
	return f, func(peer *testNode) {
		t.Helper()
		before := reports.Load()
		f.Refresh(peer.member.ID, 0)
		eventually(t, "the peer was asked again", func() bool { return reports.Load() > before })
	}
}

func TestCatchUpSendsABulletinOnlyForAnotherDigest(t *testing.T) {
	server, caller := newNode(t, first), newNode(t, second)
	_, bulletin := announce("q")
	must(server.queries.Apply(bulletin))
	server.clock.elapsed.Add(int64(time.Minute))
	refuse := server.serveCatchUp()
	ask := func(digest uint64) (*wire.CatchUpReply, time.Duration, error) {
		return AskCatchUp(t.Context(), caller.Env, server.member, &wire.CatchUp{Manifest: 1, Digest: digest})
	}
	reply, skew, err := ask(0)
	if err != nil || reply.Bulletin == nil || len(reply.Bulletin.Plans) != 1 || skew != time.Minute {
		t.Fatalf("first call: %+v, skew %v, %v", reply, skew, err)
	}
	if reply, _, err := ask(reply.Digest); err != nil || reply.Bulletin != nil {
		t.Errorf("with the same digest: %+v, %v", reply, err)
	}
	refuse.Store(true)
	if reply, _, err := ask(0); !errors.Is(err, errRefused) || reply.Bulletin != nil {
		t.Errorf("refused: %+v, %v", reply, err)
	}
}

func TestAFollowerDropsAQueryOnceKPeersLackIt(t *testing.T) {
	id, bulletin := announce("q")
	peers := []*testNode{newNode(t, first), newNode(t, second), newNode(t, third)}
	for _, peer := range peers {
		must(peer.queries.Apply(bulletin))
		peer.serveCatchUp()
	}
	n := newNode(t, analyst)
	f, refresh := n.follow(t, peers[0].member, peers[1].member, peers[2].member)
	if !n.holds(id) || len(f.Listing(id)) != 3 {
		t.Fatalf("holds %v, listed by %d peers", n.holds(id), len(f.Listing(id)))
	}
	peers[0].queries.Drop(id)
	refresh(peers[0])
	if !n.holds(id) || len(f.Listing(id)) != 2 {
		t.Fatalf("after one peer dropped it: holds %v, listed by %d", n.holds(id), len(f.Listing(id)))
	}
	peers[1].queries.Drop(id)
	refresh(peers[1])
	if n.holds(id) || len(f.Listing(id)) != 0 {
		t.Errorf("after two peers dropped it: holds %v, listed by %d", n.holds(id), len(f.Listing(id)))
	}
}

func TestARefusedFollowerForgetsTheListingAndRecovers(t *testing.T) {
	server, n := newNode(t, first), newNode(t, second)
	id, bulletin := announce("q")
	must(server.queries.Apply(bulletin))
	refuse := server.serveCatchUp()
	f, refresh := n.follow(t, server.member)
	for _, refused := range []bool{true, false} {
		refuse.Store(refused)
		refresh(server)
		status := f.Status()[0]
		if status.Connected == refused || (status.Problem != "") != refused || (f.Listing(id) == nil) != refused {
			t.Errorf("refused %v: %+v, listed by %v", refused, status, f.Listing(id))
		}
		if !n.holds(id) {
			t.Errorf("refused %v: the query is gone", refused)
		}
	}
}
