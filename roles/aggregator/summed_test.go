package aggregator

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/nats-io/nats-server/v2/server"

	"privapprox/protocol/estimate"
	"privapprox/protocol/fleet"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/summed"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/internal/link"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// stillClock moves only when a test sets it, so no time-out ever closes an epoch.
type stillClock struct{ unix atomic.Int64 }

func (c *stillClock) Now() time.Time       { return time.Unix(c.unix.Load(), 0) }
func (*stillClock) Running() time.Duration { return 0 }
func (*stillClock) Alarm() roles.Alarm     { return stillAlarm{roles.SystemClock().Alarm()} }

type stillAlarm struct{ roles.Alarm }

func (a stillAlarm) Wait(ctx context.Context, _ time.Time) error {
	return a.Alarm.Wait(ctx, time.Now().Add(time.Hour))
}

// stage has real aggregators on loopback. The test plays their proxies and their analyst.
type stage struct {
	t       *testing.T
	clock   *stillClock
	members []fleet.Member
	envs    []roles.Env
	proxies []host.Host // in order of ID
	analyst host.Host
	*Aggregator
}

func newStage(t *testing.T, shares, aggregators int) *stage {
	s := &stage{t: t, clock: new(stillClock)}
	s.clock.unix.Store(1e9)
	newHost := func() host.Host {
		h := must(libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.DisableRelay(), libp2p.DisableMetrics(),
			libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport())))
		t.Cleanup(func() { h.Close() })
		return h
	}
	s.analyst = newHost()
	s.proxies = []host.Host{newHost(), newHost(), newHost()}
	slices.SortFunc(s.proxies, func(a, b host.Host) int { return strings.Compare(string(a.ID()), string(b.ID())) })
	m := &fleet.Manifest{
		Name: "test", Version: 1, ValidFrom: time.Unix(0, 0), Shares: shares, MinBatch: 30,
		Policy:   fleet.SuggestedPolicy{MaxEpsilonPerAnswer: 4, MaxEpsilonPerDay: 100},
		Analysts: []fleet.Member{{ID: s.analyst.ID()}},
	}
	for i, h := range s.proxies {
		m.Proxies = append(m.Proxies, fleet.Member{
			ID: h.ID(), Addresses: []string{h.Addrs()[0].String()}, Operator: fmt.Sprint("operator-", i), Cell: fleet.DefaultCell,
		})
	}
	for range aggregators {
		h := newHost()
		s.envs = append(s.envs, roles.Env{Host: h, Clock: s.clock, Dir: t.TempDir(), Log: slog.New(slog.DiscardHandler)})
		m.Aggregators = append(m.Aggregators, fleet.Member{ID: h.ID(), Addresses: []string{h.Addrs()[0].String()}})
	}
	s.members = m.Aggregators
	owner, _, err := crypto.GenerateEd25519Key(nil)
	check(t, err)
	first := must(fleet.SignManifest(owner, m))
	for i := range s.envs {
		s.envs[i].Directory = must(roles.CreateDirectory(s.envs[i].Dir, first))
	}
	t.Cleanup(s.stop)
	return s
}

func (s *stage) stop() {
	if s.Aggregator != nil {
		check(s.t, s.Close())
		s.Aggregator = nil
	}
}

func (s *stage) restart(config Config) {
	s.stop()
	s.Aggregator = must(Start(s.envs[0], config))
}

func (s *stage) catchUp(proxy int, request wire.CatchUp) {
	_, _, err := link.AskCatchUp(s.t.Context(), roles.Env{Host: s.proxies[proxy], Clock: s.clock}, s.members[0], &request)
	check(s.t, err)
}

// ask returns the replies up to the last, or to the first window.
func (s *stage) ask(request wire.Request) (replies []*wire.Reply, refusal string) {
	ctx, cancel := context.WithTimeout(s.t.Context(), 30*time.Second)
	defer cancel()
	check(s.t, link.Call(ctx, s.analyst, s.members[0], wire.AnalystProtocol, func(stream network.Stream) error {
		check(s.t, wire.Write(stream, &request))
		for {
			reply, err := wire.Read[wire.Reply](stream, wire.ReplyLimit)
			check(s.t, err)
			if refusal = reply.Error; reply.Done {
				return nil
			}
			if replies = append(replies, reply); reply.Window != nil {
				return nil
			}
		}
	}))
	return replies, refusal
}

// submit returns the refusal of a half-hourly query with more lines, if there is one.
func (s *stage) submit(name, more string) string {
	q := must(query.Parse("q.toml", fmt.Appendf(nil, "name = %q\nsql = 'SELECT 1'\nbuckets = ['=1']\nevery = '30m'\n%s", name, more)))
	signed := must(query.Sign(s.analyst.Peerstore().PrivKey(s.analyst.ID()), s.envs[0].Directory.History().Fleet(), q, s.clock.Now()))
	_, refusal := s.ask(wire.Request{Op: wire.OpSubmit, Query: signed.Raw, Extended: true})
	return refusal
}

// says fails unless text has every part, or is empty if there are none.
func (s *stage) says(text string, parts ...string) {
	s.t.Helper()
	if (len(parts) == 0 && text != "") || slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(text, part) }) {
		s.t.Errorf("got %q, want %q", text, parts)
	}
}

// deliver sends, when it is due, a half of the first two proxies' batch of 100 reports for the next epoch of q.
func (s *stage) deliver(proxy int, inBucket uint64) {
	state := must(s.queries.byName("q")).snapshot()
	s.clock.unix.Store(state.entry.DueAt(state.next).Unix())
	p := state.entry.Plans[0] // after a restore it is the one before, which still counts
	half := summed.Half{Kept: 100, Sum: make([]byte, 32)}
	binary.LittleEndian.PutUint64(half.Sum, inBucket)
	half.Sum[16] = 20
	header := summed.Header{Query: p.Query, Epoch: state.next, Plan: p.Raw.Digest(), Pair: summed.Pair{s.proxies[0].ID(), s.proxies[1].ID()}}
	record := p.Scheme.(scheme.Summed).AppendRecord(nil, header, p.Revision, &half)
	check(s.t, link.Call(s.t.Context(), s.proxies[proxy], s.members[0], wire.RunsProtocol, func(stream network.Stream) error {
		check(s.t, wire.Write(stream, &wire.RunHeader{Query: p.Query, Epoch: state.next, Records: 1, RecordSize: len(record)}))
		must(stream.Write(record))
		must(wire.Read[wire.RunAck](stream, wire.SmallLimit))
		return nil
	}))
}

// window waits for the one that ends with the query's nth epoch.
func (s *stage) window(n query.Epoch) *estimate.Window {
	entry := must(s.queries.byName("q")).snapshot().entry
	after := entry.Query.Start(entry.Latest().First + n - 1)
	replies, refusal := s.ask(wire.Request{Op: wire.OpWatch, Name: "q", After: &after, Extended: true})
	s.says(refusal)
	return replies[len(replies)-1].Window
}

func startNATS(t *testing.T) Config {
	nats := must(server.NewServer(&server.Options{Host: "127.0.0.1", Port: server.RANDOM_PORT, JetStream: true, StoreDir: t.TempDir(), NoSigs: true}))
	nats.Start()
	t.Cleanup(func() { nats.Shutdown(); nats.WaitForShutdown() })
	if !nats.ReadyForConnections(time.Minute) {
		t.Fatal("the server did not start")
	}
	return Config{NATS: NATS{URL: nats.ClientURL()}}
}

const summedMode = "mode = 'summed'\n"

func TestSummedQueriesAreAdmittedInRhoApartFromLocalOnes(t *testing.T) {
	s := newStage(t, 2, 1)
	s.restart(Config{})
	s.says(s.submit("local", "")) // it takes 98 of the local 100
	for _, name := range []string{"a", "b", "c", "d"} {
		s.says(s.submit(name, summedMode))
	}
	s.says(s.submit("e", summedMode), "allows 10", "epsilon_per_day = 3.88", "a (4), b (4), c (4), d (4);")
	s.says(s.submit("e", summedMode+"[budget]\nepsilon_per_day = 3.89"), "allows 10")
	s.says(s.submit("e", summedMode+"[budget]\nepsilon_per_day = 3.88"))
	s.says(s.submit("small", "[budget]\nepsilon = 0.04"))
	replies, _ := s.ask(wire.Request{Op: wire.OpFleet})
	if f := replies[0].Fleet; f.Summed.EpsilonPerDay < 9.99 || f.Summed.EpsilonPerDay > 10 || f.EpsilonPerDay < 99 || f.EpsilonPerDay > 100 {
		t.Errorf("the fleet has %+v and %+v", f, f.Summed)
	}
	replies, _ = s.ask(wire.Request{Op: wire.OpDescribe, Name: "a", Extended: true})
	if text := string(must(json.Marshal(replies))); strings.Contains(text, `"epsilon":0,`) || replies[0].Query.Summed.EpsilonPerDay > 4 {
		t.Errorf("a summed query is described as %s", text)
	}
}

func TestASummedQueryNeedsTwoSharesAndTwoOperatorsThatSum(t *testing.T) {
	s := newStage(t, 3, 1)
	s.restart(Config{})
	s.says(s.submit("q", summedMode), "2 shares", "has 3")

	s = newStage(t, 2, 1)
	s.restart(Config{})
	s.catchUp(0, wire.CatchUp{Sums: true})
	s.catchUp(1, wire.CatchUp{})
	s.catchUp(2, wire.CatchUp{})
	s.says(s.submit("q", summedMode), "those of operator-1, operator-2 do not")
	s.catchUp(1, wire.CatchUp{Sums: true})
	s.catchUp(1, wire.CatchUp{Probe: true}) // as its doctor does
	s.says(s.submit("q", summedMode))
}

func TestAnOldAnalystIsShownNoSummedQuery(t *testing.T) {
	s := newStage(t, 2, 1)
	s.restart(Config{})
	s.says(s.submit("q", summedMode) + s.submit("local", ""))
	for _, op := range []wire.Op{wire.OpDescribe, wire.OpWatch, wire.OpHistory, wire.OpStop} {
		replies, refusal := s.ask(wire.Request{Op: op, Name: "q"})
		if s.says(refusal, "upgrade"); len(replies) > 0 {
			t.Errorf("%s showed %+v", op, replies[0])
		}
	}
	if replies, _ := s.ask(wire.Request{Op: wire.OpList}); len(replies) != 1 || replies[0].Query.Name != "local" {
		t.Errorf("the list has %d queries", len(replies))
	}
}

// The third proxy declines once, and is never heard of again.
func TestSummedEpochsCloseThroughARestartAndAMigration(t *testing.T) {
	cluster := startNATS(t)
	s := newStage(t, 2, 1)
	s.restart(Config{})
	s.catchUp(0, wire.CatchUp{Sums: true, Consent: wire.Consent{Given: 100, Withheld: 300}})
	s.catchUp(1, wire.CatchUp{Sums: true, Consent: wire.Consent{Given: 100, Withheld: 200}})
	s.catchUp(2, wire.CatchUp{})
	s.says(s.submit("q", summedMode))
	s.says(must(s.Status()).Queries[0].Note, "only 100 of the 400")
	for n, between := range []func(){
		func() { s.restart(Config{}) },
		func() {
			s.stop()
			check(t, MarkRestored(s.envs[0].Dir))
			s.restart(Config{})
		},
		func() {
			s.stop()
			_, _, err := Migrate(t.Context(), s.envs[0].Dir, s.envs[0].Directory.History().Fleet(), cluster.NATS)
			check(t, err)
			s.restart(cluster)
		},
	} {
		s.deliver(0, 30)
		between()
		s.deliver(1, 30)
		w := s.window(query.Epoch(n + 1))
		if w.Status != estimate.StatusOK || w.Answers != 100 || w.Buckets[0].Count < 59.999 || w.Buckets[0].Count > 60.001 {
			t.Errorf("window %d is %+v", n+1, w)
		}
		s.says(w.Note, "75% of the connected devices had not consented")
	}

	s.catchUp(0, wire.CatchUp{Sums: true, Consent: wire.Consent{Given: 400}})
	s.deliver(0, 30)
	s.deliver(1, 30_000)
	if w := s.window(4); len(w.Buckets) > 0 || !strings.HasPrefix(w.Note, "Batches lost or refused: 1.") {
		t.Errorf("an altered sum gave %+v", w)
	}
	s.says(s.window(1).Note, "75%")
	for i, p := range must(s.Status()).Proxies {
		// A cluster adds to the counts a moment after it has closed the epoch.
		if declines := i == 2; p.DeclinesSummed != declines || p.Missed != 0 || (p.Shares >= 300) == declines {
			t.Errorf("proxy %d has %+v", i, p)
		}
	}
}

func TestAWindowSaysThatItsCellLostItsPair(t *testing.T) {
	s := newStage(t, 2, 1)
	s.restart(Config{})
	s.catchUp(0, wire.CatchUp{Sums: true})
	s.catchUp(1, wire.CatchUp{Sums: true})
	s.catchUp(2, wire.CatchUp{})
	s.says(s.submit("q", summedMode))
	s.deliver(0, 30)
	s.catchUp(1, wire.CatchUp{})
	s.says(s.window(1).Note, "fewer than two operators' proxies summed")
}

func TestAClusterTakesASummedQueryOnceEveryMemberCanReadIt(t *testing.T) {
	cluster := startNATS(t)
	s := newStage(t, 2, 2)
	s.restart(cluster)
	s.says(s.submit("local", ""))
	s.says(s.submit("q", summedMode), s.members[1].ID.String(), "upgrade")
	check(t, must(Start(s.envs[1], cluster)).Close())
	s.says(s.submit("q", summedMode))
}
