package link

import (
	"bytes"
	"context"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/internal/queryset"
)

// party is the seed of a key.
type party byte

const (
	owner party = iota
	aggregator
	analyst
	first
	second
	third
)

func (p party) key() crypto.PrivKey {
	key, _, _ := crypto.GenerateEd25519Key(bytes.NewReader(bytes.Repeat([]byte{byte(p)}, 32)))
	return key
}

func (p party) id() peer.ID { return must(peer.IDFromPrivateKey(p.key())) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// testClock moves only when a test adds to elapsed. Its alarms end only on a Wake.
type testClock struct{ elapsed atomic.Int64 }

var start = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func (c *testClock) Now() time.Time         { return start.Add(c.Running()) }
func (c *testClock) Running() time.Duration { return time.Duration(c.elapsed.Load()) }
func (c *testClock) Alarm() roles.Alarm     { return testAlarm{roles.SystemClock().Alarm()} }

type testAlarm struct{ roles.Alarm }

func (a testAlarm) Wait(ctx context.Context, _ time.Time) error {
	return a.Alarm.Wait(ctx, time.Now().Add(time.Hour))
}

// testNode is a libp2p host on loopback, in a fleet with two shares an answer.
type testNode struct {
	roles.Env
	clock   *testClock
	group   *Group
	queries *queryset.Set
	member  fleet.Member
}

func newNode(t *testing.T, p party) *testNode {
	t.Helper()
	h := must(libp2p.New(libp2p.Identity(p.key()), libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"),
		libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()), libp2p.Security(noise.ID, noise.New),
		libp2p.DisableRelay(), libp2p.DisableMetrics()))
	t.Cleanup(func() { h.Close() })
	addresses := []string{h.Addrs()[0].String()}
	manifest := must(fleet.SignManifest(owner.key(), &fleet.Manifest{
		Name: "test", Version: 1, Shares: 2, MinBatch: 1,
		Policy:      fleet.SuggestedPolicy{MaxEpsilonPerAnswer: 4, MaxEpsilonPerDay: 100},
		Aggregators: []fleet.Member{{ID: aggregator.id(), Addresses: addresses}}, // never dialled
		Analysts:    []fleet.Member{{ID: analyst.id()}},
	}))
	n := &testNode{clock: new(testClock), member: fleet.Member{ID: h.ID(), Addresses: addresses}}
	directory := must(roles.CreateDirectory(t.TempDir(), manifest))
	n.Env = roles.Env{Host: h, Clock: n.clock, Directory: directory, Log: slog.New(slog.DiscardHandler)}
	n.group = NewGroup(n.Env)
	n.queries = queryset.New(directory)
	t.Cleanup(n.group.Stop)
	return n
}

func (n *testNode) holds(id query.ID) bool {
	_, ok := n.queries.Get(id)
	return ok
}

// announce returns a new query, and a valid bulletin with its first plan.
func announce(name string) (query.ID, *wire.Bulletin) {
	text := "name = '" + name + "'\nsql = 'SELECT 1'\nbuckets = ['=a', '=b']\nevery = '1h'\n[budget]\nepsilon = 1"
	q := must(query.Sign(analyst.key(), owner.id(), must(query.Parse("q.toml", []byte(text))), start))
	p := must(protocol.Sign(aggregator.key(), protocol.KindPlan, must(plan.First(q, plan.Fleet{}, start))))
	return q.ID, &wire.Bulletin{Queries: []protocol.Signed{q.Raw}, Plans: []protocol.Signed{p}}
}

// eventually polls, since libp2p signals few of the states that these tests wait for.
func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}
