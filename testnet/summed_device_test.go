package testnet

import (
	"errors"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/node"
	"privapprox/protocol/query"
	"privapprox/protocol/summed"
	"privapprox/protocol/wire"
	"privapprox/roles/client"
	"privapprox/testnet/internal/rig"
	"privapprox/testnet/internal/tap"
)

const hourlySummed = `
name    = "summed-level"
mode    = "summed"
sql     = "SELECT max(level) FROM readings"
every   = "1h"
buckets = ["[0, 1)", "[1, 2)", "[2, 3)"]
`

// reportingClient is a client whose frames of reports are kept, and can be lost on the way to one proxy.
type reportingClient struct {
	*rig.Member
	f      *testFleet
	policy client.Policy

	mu     sync.Mutex
	frames map[peer.ID][]string
	cutOff peer.ID
}

type reportStream struct {
	network.Stream
	c *reportingClient
}

func (s reportStream) Write(frame []byte) (int, error) {
	to := s.Conn().RemotePeer()
	if reports, err := wire.ParseReports(frame[min(len(frame), 4):]); err == nil && reports.Batch.Len() > 0 {
		s.c.mu.Lock()
		defer s.c.mu.Unlock()
		s.c.frames[to] = append(s.c.frames[to], string(frame))
		if to == s.c.cutOff {
			return 0, errors.New("lost")
		}
	}
	return s.Stream.Write(frame)
}

func (f *testFleet) addReportingClient(devices int, edit func(*client.Policy)) *reportingClient {
	f.t.Helper()
	member, err := f.JoinClient(f.levels(devices), devices)
	f.must(err)
	c := &reportingClient{Member: member, f: f, policy: f.ConsentingPolicy(), frames: make(map[peer.ID][]string)}
	c.edit(edit)
	c.Options.WrapHost = tap.Outgoing(wire.ReportsProtocol, func(s network.Stream) network.Stream { return reportStream{s, c} })
	f.must(c.Start())
	return c
}

func (c *reportingClient) edit(edit func(*client.Policy)) {
	if edit != nil {
		edit(&c.policy)
	}
	c.f.must(c.policy.Write(c.Dir))
}

// sentTo checks that only these proxies were sent reports since the last call, and returns the frames.
func (c *reportingClient) sentTo(when string, proxies ...peer.ID) map[peer.ID][]string {
	c.f.t.Helper()
	c.mu.Lock()
	defer c.mu.Unlock()
	frames := c.frames
	c.frames = make(map[peer.ID][]string)
	if len(frames) != len(proxies) || slices.ContainsFunc(proxies, func(id peer.ID) bool { return frames[id] == nil }) {
		c.f.t.Fatalf("%s: reports went to %d proxies, want to %v; %+v", when, len(frames), proxies, c.status().LastEpoch)
	}
	return frames
}

func (c *reportingClient) status() client.QueryStatus { return c.Node.Client.Status().Queries[0] }

func (c *reportingClient) ledger() *client.Ledger {
	ledger, err := client.ReadLedger(c.Dir, "")
	c.f.must(err)
	return ledger
}

// preferredPairs returns the pairs in the order of the query's n-th epoch.
func (f *testFleet) preferredPairs(n int) []summed.Pair {
	return summed.Pairs(f.Owner.Manifest().Proxies, f.query.Plan.First+query.Epoch(n))
}

func TestADeviceWithoutAPairSendsNothingAndSaysWhy(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	clients := make(map[string]*reportingClient)
	for reason, edit := range map[string]func(*client.Policy){
		"has not consented":          func(p *client.Policy) { p.SummingProxies = nil },
		"max_summed_epsilon_per_day": func(p *client.Policy) { p.MaxSummedEpsilonPerDay = 0.1 },
		"max_summed_epsilon_total":   func(p *client.Policy) { p.MaxSummedEpsilonTotal = new(0.1) },
		"2 different operators": func(p *client.Policy) {
			for i, name := range []string{"one body", "One  Body", " ONE BODY"} {
				p.SummingProxies[i].Operator = name
			}
		},
		"the policy's proxies": func(p *client.Policy) {
			p.Proxies = []string{p.SummingProxies[0].ID, p.SummingProxies[1].ID}
			p.SummingProxies = p.SummingProxies[1:]
		},
		"the manifest has dropped": func(p *client.Policy) {
			p.SummingProxies = []client.SummingProxy{p.SummingProxies[0], {ID: f.Aggregator.ID.String(), Operator: "gone"}}
		},
	} {
		clients[reason] = f.addReportingClient(1, edit)
	}
	willing := f.addReportingClient(1, nil)
	f.submit(hourlySummed)
	f.run(0)
	willing.sentTo("with consent", f.preferredPairs(0)[0][:]...)
	for reason, c := range clients {
		c.sentTo(reason)
		if q := c.status(); !strings.Contains(q.Refused, reason) || q.LastEpoch.Skipped != q.Refused {
			t.Errorf("status says %q and %q, want both to say %q", q.Refused, q.LastEpoch.Skipped, reason)
		}
		if l := c.ledger(); l.Total.SummedEpsilon != 0 {
			t.Errorf("%s: the ledger is %+v", reason, l)
		}
		if lines := c.Node.Client.Status().SuggestedConsent; (lines != "") != (reason == "has not consented") {
			t.Errorf("%s: status suggests %q", reason, lines)
		}
	}
}

func TestAReportGoesToOnePairOrNowhere(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	c := f.addReportingClient(3, nil)
	f.submit(hourlySummed)

	pair := f.preferredPairs(0)[0]
	f.reach(0, rig.Recorded)
	c.mu.Lock()
	c.cutOff = pair[summed.First]
	c.mu.Unlock()
	f.reach(0, rig.Sent)
	before := c.sentTo("with one proxy cut off", pair[:]...)
	f.must(c.Stop())
	f.must(c.Start())
	f.reach(0, rig.Sealed, rig.Exchanged, rig.Released)
	for proxy, frames := range c.sentTo("after a restart", pair[:]...) {
		if len(slices.Compact(append(frames, before[proxy]...))) != 1 {
			t.Error("a retry or a restart sent other bytes")
		}
	}
	if q := c.ledger().Summed.Queries[0]; q.DeviceAnswers != 1 {
		t.Errorf("one epoch is charged as %+v", q)
	}

	f.reach(1, rig.Recorded)
	c.edit(func(p *client.Policy) {
		dropped := f.preferredPairs(1)[0][summed.Second].String()
		p.SummingProxies = slices.DeleteFunc(p.SummingProxies, func(proxy client.SummingProxy) bool { return proxy.ID == dropped })
	})
	f.reach(1, rig.Sent, rig.Sealed, rig.Exchanged, rig.Released)
	c.sentTo("after consent to one of the pair was withdrawn")

	c.policy = f.ConsentingPolicy()
	c.edit(nil)
	f.reach(2, rig.Recorded)
	f.must(errors.Join(client.Pause(c.Dir, f.Clock.Now()), client.Resume(c.Dir, f.Clock.Now())))
	f.reach(2, rig.Sent, rig.Sealed, rig.Exchanged, rig.Released)
	c.sentTo("after a pause")

	f.run(3) // it overlaps the pause
	f.reach(4, rig.Recorded)
	_, _, err := f.Owner.Revoke(f.preferredPairs(4)[0][summed.First].String())
	f.must(err)
	f.must(f.SpreadManifest(f.ctx))
	f.reach(4, rig.Sent, rig.Sealed)
	c.sentTo("after one of the pair was revoked")
	if last := c.status().LastEpoch; last.Answers != 3 || !strings.Contains(last.DeliveryProblem, "withheld") {
		t.Errorf("status says %+v", last)
	}
}

func TestADeviceSkipsProxiesThatAreDownOrDecline(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	c := f.addReportingClient(1, nil)
	f.submit(hourlySummed)
	proxy := func(id peer.ID) *rig.Member {
		return f.Proxies[slices.IndexFunc(f.Proxies, func(m *rig.Member) bool { return m.ID == id })]
	}
	pairs := f.preferredPairs(0)
	away := proxy(pairs[0][summed.First])
	rest := pairs[slices.IndexFunc(pairs, func(p summed.Pair) bool { return !slices.Contains(p[:], away.ID) })]
	f.must(away.Stop())
	f.run(0)
	c.sentTo("with a proxy down", rest[:]...)

	decline := func(m *rig.Member) {
		f.must(m.Stop())
		m.Options.Configure = func(config *node.Config) { config.Proxy.DeclineSummed = true }
		f.must(m.Start())
	}
	decline(away)
	f.run(1, 2, 3) // each pair is preferred once
	c.sentTo("with a proxy that declines", rest[:]...)

	decline(proxy(rest[summed.First]))
	f.run(4)
	c.sentTo("with two that decline")
	if q, charged := c.status(), c.ledger().Summed.Queries[0]; !strings.Contains(q.Refused, "offer summing") || charged.Answers != 4 {
		t.Errorf("status is %+v and the ledger has %+v", q, charged)
	}
}

func TestSummedAnswersAddUpInRhoBesideLocalOnes(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	// Of ε = 4 a day, each of 25 answers has ρ = 0.311065/25. The caps pay for two.
	const rho = 0.311065 / 25
	limit := summed.Epsilon(2.5 * rho)
	daily := f.addReportingClient(1, func(p *client.Policy) { p.MaxSummedEpsilonPerDay = limit })
	total := f.addReportingClient(1, func(p *client.Policy) { p.MaxSummedEpsilonTotal = &limit })
	f.submit(sharpQuery)
	f.submit(hourlySummed)
	f.run(0, 1)
	f.must(errors.Join(daily.Stop(), total.Stop(), daily.Start(), total.Start()))
	f.run(2)
	for _, c := range []*reportingClient{daily, total} {
		l, status := c.ledger(), c.Node.Client.Status()
		want := summed.Epsilon(2 * rho)
		for _, got := range []float64{l.Summed.EpsilonSpent, l.Summed.EpsilonTotal, l.Total.SummedEpsilon, status.SummedEpsilonSpent} {
			if math.Abs(got-want) > 1e-4 {
				t.Errorf("got ε = %g, want %g, in %+v", got, want, l.Summed)
			}
		}
		if len(l.Queries) != 1 || l.Queries[0].DeviceAnswers != 3 || math.Abs(l.EpsilonSpent-60) > 0.1 {
			t.Errorf("the local ledger is %+v, want 3 answers at ε = 20", l)
		}
		last := status.Queries[slices.IndexFunc(status.Queries, func(q client.QueryStatus) bool { return q.Summed })].LastEpoch
		if last.Answers != 0 || (last.OverCap == 1) != (c == daily) || (last.OverTotal == 1) != (c == total) {
			t.Errorf("the third epoch is %+v", last)
		}
	}
}
