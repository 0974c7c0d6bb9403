package proxy

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/share"
	"privapprox/protocol/summed"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/internal/link"
	"privapprox/roles/internal/queryset"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// setClock stands where a test sets it.
type setClock struct{ now, running atomic.Int64 }

func (c *setClock) Now() time.Time         { return time.Unix(0, c.now.Load()).UTC() }
func (c *setClock) Running() time.Duration { return time.Duration(c.running.Load()) }
func (c *setClock) Alarm() roles.Alarm     { return pollingAlarm{roles.SystemClock().Alarm()} }

func (c *setClock) set(to time.Time) {
	c.running.Add(max(to.UnixNano()-c.now.Swap(to.UnixNano()), 0))
}

type pollingAlarm struct{ roles.Alarm }

func (a pollingAlarm) Wait(ctx context.Context, _ time.Time) error {
	return a.Alarm.Wait(ctx, time.Now().Add(10*time.Millisecond))
}

const (
	stageBins     = 64
	stageMinBatch = 5
)

// stage is one honest proxy on loopback. The test plays a gateway, and the
// proxy's partner and aggregator, who collude.
type stage struct {
	*testing.T
	proxy  *Proxy
	env    roles.Env
	config Config
	clock  *setClock
	side   summed.Side
	self   fleet.Member

	// colleague is another proxy of the honest one's operator.
	gateway, partner, aggregator, colleague host.Host
	certificate                             protocol.Signed
	query                                   *query.Signed
	plan                                    *plan.Signed
	header                                  summed.Header
	queries                                 atomic.Pointer[queryset.Set]

	mu      sync.Mutex
	asked   wire.CatchUp
	runs    map[query.Epoch][][]byte // every run sent
	refusal string
}

func keyOf(h host.Host) crypto.PrivKey { return h.Peerstore().PrivKey(h.ID()) }

func memberOf(h host.Host, operator, cell string) fleet.Member {
	return fleet.Member{ID: h.ID(), Operator: operator, Cell: cell, Addresses: []string{h.Addrs()[0].String()}}
}

func newStage(t *testing.T, side summed.Side) *stage {
	hosts := make([]host.Host, 5)
	for i := range hosts {
		hosts[i] = must(libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.Transport(tcp.NewTCPTransport),
			libp2p.Security(noise.ID, noise.New), libp2p.DisableRelay(), libp2p.DisableMetrics(),
			libp2p.ResourceManager(new(network.NullResourceManager))))
		t.Cleanup(func() { _ = hosts[i].Close() })
	}
	slices.SortFunc(hosts, func(a, b host.Host) int { return cmp.Compare(a.ID(), b.ID()) })
	s := &stage{T: t, side: side, clock: new(setClock), runs: make(map[query.Epoch][][]byte)}
	s.partner, s.colleague, s.gateway, s.aggregator = hosts[1-side], hosts[2], hosts[3], hosts[4]
	s.self = memberOf(hosts[side], "honest", "main")
	start := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	s.clock.set(start)

	owner, _, _ := crypto.GenerateEd25519Key(nil)
	analyst, _, _ := crypto.GenerateEd25519Key(nil)
	manifest := must(fleet.SignManifest(owner, &fleet.Manifest{
		Name: "test", Version: 1, Shares: 2, MinBatch: stageMinBatch,
		Policy:      fleet.SuggestedPolicy{MaxEpsilonPerAnswer: 4, MaxEpsilonPerDay: 100},
		Aggregators: []fleet.Member{memberOf(s.aggregator, "", "")},
		Proxies:     []fleet.Member{s.self, memberOf(s.partner, "dishonest", "main"), memberOf(s.colleague, "honest", "main")},
		Analysts:    []fleet.Member{{ID: must(peer.IDFromPrivateKey(analyst))}},
	}))
	s.certificate = must(fleet.SignCertificate(owner, &fleet.Certificate{
		Client: s.gateway.ID(), Cell: "main", Slots: 100, ValidFrom: start, Expires: start.AddDate(1, 0, 0),
	}))
	dir := t.TempDir()
	s.env = roles.Env{Host: hosts[side], Clock: s.clock, Directory: must(roles.CreateDirectory(dir, manifest)), Dir: dir}
	s.env.Log = slog.New(slog.DiscardHandler)

	var buckets []string
	for i := range stageBins - 1 {
		buckets = append(buckets, fmt.Sprintf("'=%d'", i))
	}
	text := "name = 'q'\nsql = 'SELECT 1'\nevery = '1h'\nmode = 'summed'\nbuckets = [%s]\n[budget]\nepsilon_per_day = 4.0"
	q := must(query.Parse("q.toml", fmt.Appendf(nil, text, strings.Join(buckets, ","))))
	s.query = must(query.Sign(analyst, must(peer.IDFromPrivateKey(owner)), q, start))
	s.plan = s.sign(func(p *plan.Plan) { p.Mechanism.Variance.Numerator *= 100 })
	s.header = summed.Header{Query: s.query.ID, Epoch: s.plan.First, Plan: s.plan.Raw.Digest(), Pair: summed.Pair{hosts[0].ID(), hosts[1].ID()}}
	s.announce(s.plan)
	s.aggregator.SetStreamHandler(wire.CatchUpProtocol, s.serveCatchUp)
	s.aggregator.SetStreamHandler(wire.RunsProtocol, s.serveRun)
	s.reach(s.plan.Deadlines.SendFrom)
	s.proxy = must(Start(s.env, s.config))
	t.Cleanup(func() { s.proxy.Close() })
	s.holds(s.plan)
	return s
}

// sign returns the first plan, which has the least noise that the budget allows, with a change.
func (s *stage) sign(change func(*plan.Plan)) *plan.Signed {
	p := must(plan.First(s.query, plan.Fleet{Clients: 1e5}, s.query.Created))
	change(p)
	return must(plan.Sign(keyOf(s.aggregator), s.query, p))
}

// announce has the aggregator list these plans and no others.
func (s *stage) announce(plans ...*plan.Signed) {
	set := queryset.New(s.env.Directory)
	for _, p := range plans {
		_ = set.Put(s.query, p) // holds notices a refusal
	}
	s.queries.Store(set)
}

// holds waits until a plan is the proxy's latest, or with nil, until it has dropped the query.
func (s *stage) holds(p *plan.Signed) {
	s.Helper()
	s.await("the plan", func() bool {
		s.proxy.Refresh()
		entry, ok := s.proxy.queries.Get(s.query.ID)
		return (!ok && p == nil) || (ok && p != nil && bytes.Equal(entry.Latest().Raw, p.Raw))
	})
}

func (s *stage) serveCatchUp(stream network.Stream) {
	defer stream.Close()
	_ = link.ServeCatchUp(stream, s.clock, s.queries.Load(), func(request *wire.CatchUp, _ *wire.CatchUpReply) error {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.asked = *request
		return nil
	})
}

func (s *stage) serveRun(stream network.Stream) {
	defer stream.Close()
	header, err := wire.Read[wire.RunHeader](stream, wire.SmallLimit)
	if err != nil {
		return
	}
	run := make([]byte, int(header.Records)*header.RecordSize)
	if _, err := io.ReadFull(stream, run); err != nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.runs[header.Epoch] = append(s.runs[header.Epoch], run)
	_ = wire.Write(stream, &wire.RunAck{Refusal: s.refusal, Next: header.Epoch + 1})
}

func (s *stage) refuseRuns(refusal string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refusal = refusal
}

func (s *stage) sent() [][]byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.runs[s.header.Epoch]
}

// await lets the clock creep on, for retries.
func (s *stage) await(what string, done func() bool) {
	s.Helper()
	for began := time.Now(); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Since(began) > 15*time.Second {
			s.Fatalf("waited in vain for %s: %+v", what, s.proxy.Status())
		}
		s.clock.running.Add(int64(100 * time.Millisecond))
	}
}

func (s *stage) reach(deadline protocol.Duration) {
	s.clock.set(s.query.End(s.header.Epoch).Add(deadline.Std()))
}

func (s *stage) restart(meanwhile func()) {
	s.proxy.Close()
	meanwhile()
	s.proxy = must(Start(s.env, s.config))
}

func (s *stage) files(pattern string) []string {
	return must(filepath.Glob(filepath.Join(s.env.Dir, "reports", pattern)))
}

func (s *stage) mechanism() *summed.Mechanism { return s.plan.Scheme.(scheme.Summed).Mechanism }

// shard returns reports of bin 0, in order of ID.
func (s *stage) shard(n int) (reports [][]byte) {
	consent := summed.Consent{s.self.ID: "honest", s.partner.ID(): "dishonest"}
	pair := consent.Pairs(s.env.Directory.History().Latest().Proxies, 0)[0]
	sharder := must(s.mechanism().Sharder(s.header.Query, s.header.Epoch, s.header.Plan, pair))
	for range n {
		reports = append(reports, must(sharder.Shard(nil, mechanism.NewTruth(0), mechanism.NewRandom())))
	}
	slices.SortFunc(reports, bytes.Compare)
	return reports
}

// send has the gateway send the proxy its shares from slot 0 on, and returns the last verdict.
func (s *stage) send(reports [][]byte, changes ...func(*wire.Reports)) (verdict wire.Verdict) {
	sent := wire.Reports{Plan: s.header.Plan, Pair: s.header.Pair}
	sent.Batch = wire.Batch{Header: share.Header{Query: s.header.Query, Epoch: s.header.Epoch, Revision: 1}}
	sent.Batch.ShareSize = s.mechanism().ShareSize(s.side)
	for _, change := range changes {
		change(&sent)
	}
	for slot, report := range reports {
		id, piece := s.mechanism().Share(report, s.side)
		sent.Batch.Add(uint32(slot), id, piece[:sent.Batch.ShareSize])
	}
	s.await("an acknowledgement", func() bool {
		return link.Call(s.Context(), s.gateway, s.self, wire.ReportsProtocol, func(stream network.Stream) error {
			_ = wire.WriteFrame(stream, s.certificate) // the read fails too
			_, _ = stream.Write(sent.AppendFrame(nil))
			frame, err := wire.ReadFrame(stream, wire.BatchLimit, nil)
			if err == nil {
				verdict = must(wire.ParseAck(frame, len(reports))).Verdict(len(reports) - 1)
			}
			return err
		}) == nil
	})
	return verdict
}

func (s *stage) expect(want wire.Verdict, reports [][]byte, changes ...func(*wire.Reports)) {
	s.Helper()
	if got := s.send(reports, changes...); got != want {
		s.Fatalf("the verdict is %q, want %q", got, want)
	}
}

// partners returns the partner's verifier, its prepared reports and its list. Its own noise is nil.
func (s *stage) partners(reports [][]byte) (v *summed.Verifier, prepared, list []byte) {
	params := s.plan.Mechanism
	params.Variance = mechanism.Fraction{Numerator: 1, Denominator: 100} // other than 0 once in 10²¹
	m := must(summed.New(params, stageBins-1))
	v = must(m.Verifier(s.header, keyOf(s.partner)))
	for _, report := range reports {
		id, piece := m.Share(report, 1-s.side)
		record := v.Prepare(nil, [summed.IDSize]byte(id), piece)
		prepared = append(prepared, record...)
		list = append(list, record[:m.EntrySize()]...)
	}
	return v, prepared, list
}

// ask has a peer offer a list for the batch under a plan. It returns the reply, and the proxy's list.
func (s *stage) ask(from host.Host, plan [32]byte, entries int, list []byte) (reply *wire.ExchangeReply, theirs []byte) {
	request := &wire.Exchange{Query: s.header.Query, Epoch: s.header.Epoch, Plan: plan[:], Entries: int64(entries)}
	s.await("the partner's stream", func() bool {
		return link.Call(s.Context(), from, s.self, wire.PartnerProtocol, func(stream network.Stream) (err error) {
			_ = wire.Write(stream, request) // the read fails too
			if reply, err = wire.Read[wire.ExchangeReply](stream, wire.SmallLimit); err == nil && reply.Entries > 0 {
				_, _ = stream.Write(list)
				theirs, err = io.ReadAll(stream)
			}
			return err
		}) == nil
	})
	return reply, theirs
}

// swap gives the proxy a list, whichever of the two dials, and returns the proxy's.
func (s *stage) swap(list []byte) (theirs []byte) {
	entries := len(list) / s.mechanism().EntrySize()
	if s.side == summed.Second {
		_, theirs = s.ask(s.partner, s.header.Plan, entries, list)
		return theirs
	}
	got := make(chan []byte, 1)
	s.partner.SetStreamHandler(wire.PartnerProtocol, func(stream network.Stream) {
		defer stream.Close()
		request, err := wire.Read[wire.Exchange](stream, wire.SmallLimit)
		if err != nil || wire.Write(stream, &wire.ExchangeReply{Entries: int64(entries)}) != nil || request.Plan == nil {
			return
		}
		theirs := make([]byte, int(request.Entries)*s.mechanism().EntrySize())
		if _, err := io.ReadFull(stream, theirs); err == nil {
			_, _ = stream.Write(list)
			got <- theirs
		}
	})
	s.await("the proxy's call", func() bool { return len(got) > 0 })
	return <-got
}

func (s *stage) summed() {
	s.Helper()
	s.await("the sum", func() bool { return len(s.files("*.half")) == 1 && len(s.files("*.prepared")) == 0 })
}

// released moves to the release, and returns the epoch's only half.
func (s *stage) released() *summed.Half {
	s.Helper()
	s.reach(s.plan.Deadlines.Release)
	s.await("the run", func() bool { return len(s.sent()) > 0 })
	return must(s.mechanism().ParseRecord(s.sent()[0]))
}

// hasFullNoise takes the partner's share and the truth from a half, which leaves
// the honest proxy's noise. Over σ², its squares add up to a χ² of 64 degrees,
// which lies outside 15 to 165 less than once in 10⁹.
func (s *stage) hasFullNoise(half *summed.Half, kept [][]byte, theirs []byte) {
	s.Helper()
	v, prepared, _ := s.partners(kept)
	own := must(summed.Release([]*summed.Verifier{v}, bytes.NewReader(prepared), bytes.NewReader(theirs), 1, func(jobs []func()) { jobs[0]() }))
	counts, err := s.mechanism().Combine(half, own)
	if err != nil {
		s.Fatalf("the half is not of the %d reports: %v: %+v", len(kept), err, half)
	}
	counts[0] -= int64(len(kept))
	var squares float64
	for _, noise := range counts {
		squares += float64(noise*noise) / s.mechanism().Variance()
	}
	if squares < 15 || squares > 165 {
		s.Errorf("the noise has %.3f of its variance", squares/stageBins)
	}
}
