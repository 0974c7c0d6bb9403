package testnet

import (
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/client"
	"privapprox/roles/client/readings"
	"privapprox/testnet/internal/rig"
	"privapprox/testnet/internal/tap"
)

// ownedClient is a client as its owner sees it, with a wall clock to set and
// a count of the shares that leave it.
type ownedClient struct {
	*rig.Member
	f      *testFleet
	offset atomic.Int64
	shares atomic.Int64
}

func (f *testFleet) addOwnedClient(devices int, edit func(*client.Policy)) *ownedClient {
	f.t.Helper()
	member, err := f.JoinClient(f.levels(devices), devices)
	f.must(err)
	c, policy := &ownedClient{Member: member, f: f}, rig.OpenPolicy()
	if edit != nil {
		edit(&policy)
	}
	f.must(policy.Write(c.Dir))
	c.Options.Clock = settableClock{f.Clock, &c.offset}
	c.Options.WrapHost = tap.Batches(func(_ peer.ID, batch *wire.Batch) tap.Fate {
		c.shares.Add(int64(batch.Len()))
		return tap.Delivered
	})
	f.must(c.Start())
	return c
}

func (c *ownedClient) restart() {
	c.f.t.Helper()
	c.f.must(c.Stop())
	c.f.must(c.Start())
	c.f.must(c.f.Clock.Settle(c.f.ctx))
}

// hasSent checks the answers sent so far, at two shares each.
func (c *ownedClient) hasSent(answers int64, when string) {
	c.f.t.Helper()
	if got := c.shares.Load(); got != 2*answers {
		c.f.t.Fatalf("%s: %d shares have left the client, want %d", when, got, 2*answers)
	}
}

func (c *ownedClient) hasSpent(device string, epsilon float64) *client.Ledger {
	c.f.t.Helper()
	ledger, err := client.ReadLedger(c.Dir, device)
	c.f.must(err)
	// With probabilities over 2³², an answer of sharpQuery costs 19.98.
	if math.Abs(ledger.EpsilonSpent-epsilon) > 0.1 {
		c.f.t.Fatalf("the ledger is %+v, want ε = %g spent", ledger, epsilon)
	}
	return ledger
}

// settableClock shifts the wall clock, and leaves the running time alone.
type settableClock struct {
	roles.Clock
	offset *atomic.Int64
}

func (c settableClock) Now() time.Time     { return c.Clock.Now().Add(time.Duration(c.offset.Load())) }
func (c settableClock) Alarm() roles.Alarm { return settableAlarm{c.Clock.Alarm(), c.offset} }

type settableAlarm struct {
	roles.Alarm
	offset *atomic.Int64
}

func (a settableAlarm) Wait(ctx context.Context, until time.Time) error {
	return a.Alarm.Wait(ctx, until.Add(-time.Duration(a.offset.Load())))
}

func TestATighterPolicySendsNothingAndSaysWhy(t *testing.T) {
	f := newTestFleet(t, rig.Options{})
	clients := make(map[string]*ownedClient)
	for reason, edit := range map[string]func(*client.Policy){
		"max_epsilon_per_answer": func(p *client.Policy) { p.MaxEpsilonPerAnswer = 19 },
		"max_epsilon_per_day":    func(p *client.Policy) { p.MaxEpsilonPerDay = 19 },
		"not in analysts":        func(p *client.Policy) { p.Analysts = []string{f.Aggregator.ID.String()} },
		`table "readings"`:       func(p *client.Policy) { p.Tables = []string{"other"} },
		`column "level"`:         func(p *client.Policy) { p.Columns = []string{"time"} },
		"max_row_age":            func(p *client.Policy) { p.MaxRowAge = protocol.Duration(time.Hour) },
		"public_labels":          func(p *client.Policy) { p.PublicLabels = nil },
		"policy's proxies":       func(p *client.Policy) { p.Proxies = []string{f.Proxies[0].ID.String()} },
	} {
		clients[reason] = f.addOwnedClient(1, edit)
	}
	willing := f.addOwnedClient(1, nil)
	f.submit(sharpQuery + "[strata]\nby = 'heating'\nvalues = ['gas']\n")
	f.run(0)
	willing.hasSent(1, "under an open policy")
	for reason, c := range clients {
		c.hasSent(0, reason)
		c.hasSpent("", 0)
		if q := c.Node.Client.Status().Queries[0]; !strings.Contains(q.Refused, reason) || q.LastEpoch.Skipped != q.Refused {
			t.Errorf("status says %q and %q, want both to name %s", q.Refused, q.LastEpoch.Skipped, reason)
		}
	}
}

func TestTheDailyCapHoldsThroughRestartsAndClockChanges(t *testing.T) {
	f := newTestFleet(t, rig.Options{})
	c := f.addOwnedClient(1, func(p *client.Policy) { p.MaxEpsilonPerDay = 50 })
	f.submit(sharpQuery)
	f.run(0, 1)
	for i, offset := range []time.Duration{0, 0, 72 * time.Hour, 0} {
		if c.offset.Store(int64(offset)); i > 0 {
			c.restart()
		}
		f.run(2 + i)
		c.hasSent(2, "at the cap")
		c.hasSpent("", 40)
		if last := c.Node.Client.Status().Queries[0].LastEpoch; last.OverCap != 1 {
			t.Fatalf("with the clock %s ahead, the last epoch is %+v, want one device over the cap", offset, last)
		}
	}
	f.must(c.Stop())
	ledger := c.hasSpent("", 40)
	// Five epochs, and the time from the SQL to a seal, have passed since the first charge.
	if wait := ledger.FreedIn.Std(); wait > 19*time.Hour || wait < 19*time.Hour-2*time.Minute {
		t.Errorf("the first charge frees up in %s, want just under 19h", wait)
	}
	if q := ledger.Queries[0]; q.ID != f.query.ID || q.Answers != 2 || q.Analyst != f.Owner.Manifest().Analysts[0].ID.String() {
		t.Errorf("the ledger lists %+v", q)
	}
	f.must(c.Start())
	f.run(23)
	c.hasSent(2, "23 hours after the first charge")
	f.run(25)
	c.hasSent(3, "25 hours after it")
}

func TestAClockSetBackRandomizesNoEpochTwice(t *testing.T) {
	f := newTestFleet(t, rig.Options{})
	c := f.addOwnedClient(1, nil)
	f.submit(sharpQuery)
	f.run(0, 1)
	c.offset.Store(int64(-2 * time.Hour))
	c.restart()
	f.run(2, 3)
	c.hasSent(2, "living through two epochs again")
	c.hasSpent("", 40)
	f.reach(4, rig.Recorded)
	c.hasSpent("", 60)
}

func TestAPauseDropsQueuedSharesAndCoversItsRows(t *testing.T) {
	f := newTestFleet(t, rig.Options{})
	stays, brief, stopped := f.addOwnedClient(1, nil), f.addOwnedClient(1, nil), f.addOwnedClient(1, nil)
	f.submit("lookback = '1h'" + sharpQuery)
	f.reach(0, rig.Recorded)
	f.must(stopped.Stop())
	for _, c := range []*ownedClient{stays, brief, stopped} {
		c.hasSpent("", 20)
		f.must(client.Pause(c.Dir, f.Clock.Now()))
	}
	f.must(client.Resume(brief.Dir, f.Clock.Now()))
	f.must(client.Resume(stopped.Dir, f.Clock.Now()))
	f.must(stopped.Start())
	f.reach(0, rig.Sent, rig.Sealed)
	stays.restart()
	f.run(1, 2)
	brief.hasSent(0, "while the lookback reaches the pause")
	stopped.hasSent(0, "after a pause while stopped")
	if !stays.Node.Client.Status().Paused {
		t.Error("status does not show the pause after a restart")
	}
	f.run(3)
	brief.hasSent(1, "clear of the pause")
	stays.hasSent(0, "while paused")
	stays.hasSpent("", 20)
}

func TestSharesGoOnlyToPinnedProxies(t *testing.T) {
	f := newTestFleet(t, rig.Options{})
	c := f.addOwnedClient(30, func(p *client.Policy) { p.Proxies = []string{f.Proxies[0].ID.String(), f.Proxies[1].ID.String()} })
	c.Options.WrapHost = tap.Batches(func(proxy peer.ID, _ *wire.Batch) tap.Fate {
		if proxy == f.Proxies[2].ID {
			t.Error("a batch went to the proxy that the policy leaves out")
		}
		return tap.Delivered
	})
	c.restart()
	f.submit(sharpQuery)
	f.run(0)
	f.must(f.Proxies[0].Stop()) // nor is it a failover
	f.run(1)
	expect(t, f.windows(1)[0], "ok", 10, 10, 10)
}

func TestRemovingAndRestoringADeviceKeepsItsSpending(t *testing.T) {
	f := newTestFleet(t, rig.Options{})
	c := f.addOwnedClient(3, func(p *client.Policy) { p.MaxEpsilonPerDay = 50 })
	f.submit(sharpQuery)
	f.run(0)
	f.must(client.RemoveDevice(c.Dir, "d1"))
	f.run(1)
	f.must(client.RestoreDevice(c.Dir, "d1"))
	c.hasSpent("d1", 20)
	f.run(2, 3)
	windows := f.windows(3)
	expect(t, windows[1], "ok", 1, 0, 1)
	expect(t, windows[2], "ok", 0, 1, 0)
	c.hasSent(6, "with every device at its cap")
}

func TestARunningGatewayEnrolsDevicesFromOldRows(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	path := filepath.Join(t.TempDir(), "readings.db")
	add := func(rows string) {
		old := firstEpoch.Add(-5 * time.Hour).Format(time.RFC3339)
		_, err := readings.Import(f.ctx, strings.NewReader("device,time,level\n"+strings.ReplaceAll(rows, "OLD", old)), path, readings.ImportOptions{DeviceColumn: "device"})
		f.must(err)
	}
	add("a,OLD,0\n")
	gateway, err := f.JoinClient(path, 5)
	f.must(errors.Join(err, gateway.Start(), f.Clock.Settle(f.ctx)))
	add("b,OLD,1\nc,OLD,2\n")
	f.submit("lookback = '6h'" + sharpQuery)
	f.run(0)
	expect(t, f.windows(1)[0], "ok", 1, 1, 1)
}

func TestACopiedFolderIsNoticed(t *testing.T) {
	f := newTestFleet(t, rig.Options{})
	c := f.addOwnedClient(1, nil)
	f.submit(sharpQuery)
	f.must(c.Stop())
	twin := &rig.Member{Dir: filepath.Join(t.TempDir(), "twin"), Options: c.Options}
	f.must(os.CopyFS(twin.Dir, os.DirFS(c.Dir)))
	f.must(c.Start())
	f.run(0)
	if seen := c.Node.Client.Status().TwinSeen; !seen.IsZero() {
		t.Fatalf("a restart was taken for a twin at %s", seen)
	}
	f.Clients = append(f.Clients, twin)
	f.must(twin.Start())
	f.must(f.Clock.Settle(f.ctx))
	f.run(1)
	for _, m := range f.Clients {
		if m.Node.Client.Status().TwinSeen.IsZero() {
			t.Errorf("the client in %s has not noticed its twin", m.Dir)
		}
	}
}
