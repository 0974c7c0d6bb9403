package testnet

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"

	"privapprox/node"
	"privapprox/protocol"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/testnet/internal/rig"
	"privapprox/testnet/internal/tap"
)

// offerStream puts another bulletin in a proxy's catch-up reply.
type offerStream struct {
	network.Stream
	bulletin *wire.Bulletin
	reply    *bytes.Buffer
}

func (s *offerStream) Read(b []byte) (int, error) {
	if s.reply == nil {
		s.reply = new(bytes.Buffer)
		reply, err := wire.Read[wire.CatchUpReply](s.Stream, wire.ReplyLimit)
		if err != nil {
			return 0, err
		}
		reply.Bulletin = s.bulletin
		if err := wire.Write(s.reply, reply); err != nil {
			return 0, err
		}
	}
	return s.reply.Read(b)
}

// deafHost takes no streams, so gossip cannot bring its client the true plan.
type deafHost struct{ host.Host }

func (deafHost) SetStreamHandler(libp2p.ID, network.StreamHandler) {}

// offer restarts a client, which then gets bulletins[i] from proxy i, and the truth from the rest.
func (c *ownedClient) offer(bulletins ...*wire.Bulletin) {
	counted := tap.Batches(func(_ peer.ID, batch *wire.Batch) tap.Fate {
		c.shares.Add(int64(batch.Len()))
		return tap.Delivered
	})
	c.Options.WrapHost = func(h host.Host) host.Host {
		return tap.Outgoing(wire.CatchUpProtocol, func(s network.Stream) network.Stream {
			for i, bulletin := range bulletins {
				if s.Conn().RemotePeer() == c.f.Proxies[i].ID {
					return &offerStream{Stream: s, bulletin: bulletin}
				}
			}
			return s
		})(deafHost{counted(h)})
	}
	c.restart()
}

// bulletin returns the signed documents that a proxy holds.
func (f *testFleet) bulletin() *wire.Bulletin {
	f.must(f.Clock.Settle(f.ctx))
	data, err := os.ReadFile(filepath.Join(f.Proxies[0].Dir, "queries.json"))
	f.must(err)
	var saved struct{ Bulletin *wire.Bulletin }
	f.must(json.Unmarshal(data, &saved))
	return saved.Bulletin
}

// withPlan signs a plan with the aggregator's key, and does not check it.
func (f *testFleet) withPlan(q protocol.Signed, p plan.Plan) *wire.Bulletin {
	signed, err := protocol.Sign(keyIn(f.t, filepath.Join(f.Aggregator.Dir, "node.key")), protocol.KindPlan, &p)
	f.must(err)
	return &wire.Bulletin{Queries: []protocol.Signed{q}, Plans: []protocol.Signed{signed}}
}

func TestOfTwoPlansUnderOneRevisionADeviceAnswersOne(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	f.submit(sharpQuery)
	first, later := f.bulletin(), *f.query.Plan
	const delay = protocol.Duration(10 * time.Minute)
	d := later.Deadlines
	later.Deadlines = plan.Deadlines{Evaluate: d.Evaluate + delay, SendFrom: d.SendFrom + delay, SendUntil: d.SendUntil + delay, Seal: d.Seal + delay}
	second, noPlan := f.withPlan(first.Queries[0], later), &wire.Bulletin{Queries: first.Queries}

	both, inTurn, secondOnly := f.addOwnedClient(1, nil), f.addOwnedClient(1, nil), f.addOwnedClient(1, nil)
	both.offer(first, second, noPlan)
	inTurn.offer(first, noPlan, noPlan)
	secondOnly.offer(noPlan, second, noPlan)
	f.run(0)
	secondOnly.hasSpent("", 0)
	inTurn.offer(noPlan, second, noPlan)
	f.query.Plan = &later
	f.run(0)
	for _, c := range []*ownedClient{both, inTurn, secondOnly} {
		c.hasSpent("", 20)
	}
	inTurn.hasSent(1, "offered one plan after the other")
}

func TestAQueryCannotTakeAnothersIDOrAPlanExceedItsBudget(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	f.submit(sharpQuery)
	genuine, err := query.Open(f.bulletin().Queries[0])
	f.must(err)
	// Each query is offered with a plan that costs ε = 20.
	offered := func(budget int, ownID bool) *ownedClient {
		text, _, _ := strings.Cut(sharpQuery, "[parameters]")
		q, err := query.Sign(keyIn(t, filepath.Join(f.Aggregator.Dir, "analyst.key")), genuine.Fleet,
			f.parse(fmt.Sprintf("%s[budget]\nepsilon = %d", text, budget)), genuine.Created)
		if f.must(err); q.ID == genuine.ID {
			t.Fatal("two queries of one name, analyst and time share an ID")
		}
		p := *f.query.Plan
		if ownID {
			p.Query = q.ID
		}
		c, bulletin := f.addOwnedClient(1, nil), f.withPlan(q.Raw, p)
		c.offer(bulletin, bulletin, bulletin)
		return c
	}
	within, over, borrowed := offered(20, true), offered(19, true), offered(20, false)
	d := f.query.Plan.Deadlines
	f.must(f.Clock.Jump(f.ctx, firstEpoch.Add(time.Hour+d.Evaluate.Std())))
	f.must(f.Clock.Walk(f.ctx, firstEpoch.Add(time.Hour+d.Seal.Std()), 10))
	within.hasSpent("", 20)
	for _, c := range []*ownedClient{over, borrowed} {
		c.hasSpent("", 0)
		c.hasSent(0, "under a plan that does not keep to its query")
	}
}

func TestOneProxyCannotReviveAStoppedQuery(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	f.submit(sharpQuery)
	old := f.bulletin()
	_, err := f.Analyst.Stop(f.ctx, "level")
	f.must(err)
	f.run(0, 1)
	byOne, byTwo := f.addOwnedClient(1, nil), f.addOwnedClient(1, nil)
	byOne.offer(old)
	byTwo.offer(old, old)
	f.run(3)
	byOne.hasSpent("", 0)
	byOne.hasSent(0, "on one proxy's word")
	byTwo.hasSpent("", 20) // k operators together can, which shows that the replay is sound
}

// The simulated clock stands still while SQL runs, so this shows that harmless
// data waits out the SQL's whole allowance, not that the allowance suffices.
func TestTrafficIsTheSameWhateverTheDataDoesToTheSQL(t *testing.T) {
	t.Parallel()
	type traffic struct{ batches, bytes int }
	var mu sync.Mutex
	var sent [2]traffic
	f := newTestFleet(t, rig.Options{Shares: 2, Operators: rig.Operators(2), Prepare: func(m *rig.Member) {
		if m.Role == node.RoleClient {
			m.Options.WrapHost = tap.Batches(func(_ peer.ID, batch *wire.Batch) tap.Fate {
				mu.Lock()
				defer mu.Unlock()
				sent[m.Number] = traffic{sent[m.Number].batches + 1, sent[m.Number].bytes + len(batch.AppendFrame(nil))}
				return tap.Delivered
			})
		}
	}})
	for level := range sent {
		f.must(f.joinAtLevel(1, 1, float64(level)).Start())
	}
	for name, sql := range map[string]string{
		"fails":  "SELECT abs(-9223372036854775807 - CAST(level AS INTEGER)) FROM readings",
		"slow":   "WITH RECURSIVE n(i) AS (SELECT level FROM readings UNION ALL SELECT i FROM n WHERE i > 0) SELECT sum(i) FROM n",
		"memory": "WITH RECURSIVE s(x) AS (SELECT 'x' FROM readings WHERE level > 0 UNION ALL SELECT x || x FROM s) SELECT count(x) FROM s",
	} {
		f.submit(strings.NewReplacer("SELECT max(level) FROM readings", sql, `"level"`, `"`+name+`"`).Replace(sharpQuery))
	}
	d := f.query.Plan.Deadlines
	cutoff := d.Evaluate + (d.SendFrom-d.Evaluate)*3/4
	for _, step := range []struct {
		at               protocol.Duration
		answers, batches int
	}{{0, 0, 0}, {d.Evaluate, 0, 0}, {cutoff - 1, 0, 0}, {cutoff, 3, 0}, {d.SendFrom - 1, 3, 0}, {d.SendUntil, 3, 6}, {d.Seal, 3, 6}} {
		f.must(f.Clock.Jump(f.ctx, firstEpoch.Add(time.Hour+step.at.Std())))
		for _, c := range f.Clients {
			if answers := c.Node.Client.Status().Answers; answers != int64(step.answers) || sent[c.Number] != (traffic{step.batches, sent[0].bytes}) {
				t.Errorf("at %s client %d has recorded %d answers, and the traffic is %+v; want %+v", step.at, c.Number, answers, sent, step)
			}
		}
	}
	for level, c := range f.Clients {
		for _, q := range c.Node.Client.Status().Queries {
			if hurt := q.LastEpoch.SQLFailed + q.LastEpoch.SQLTimedOut; hurt != level {
				t.Errorf("at level %d, query %s gave %+v", level, q.Name, q.LastEpoch)
			}
		}
	}
}
