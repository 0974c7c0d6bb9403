package testnet

import (
	"errors"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"privapprox/node"
	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/testnet/internal/rig"
)

func TestAnAggregatorDownForADayPublishesEveryWindow(t *testing.T) {
	t.Parallel()
	const epochs = 24
	f := newTestFleet(t, rig.Options{})
	f.addClient(9)
	f.submit(sharpQuery)
	f.must(f.Aggregator.Stop())
	for n := range epochs {
		f.run(n)
	}
	f.must(errors.Join(f.Aggregator.Start(), f.Clock.Jump(f.ctx, f.Clock.Now().Add(5*time.Second))))
	for n, window := range f.windows(epochs) {
		expect(t, window, estimate.StatusOK, 3, 3, 3)
		if want := firstEpoch.Add(time.Duration(n) * time.Hour); !window.Start.Equal(want) {
			t.Errorf("window %d starts at %s, want %s", n, window.Start, want)
		}
	}
}

// forgetfulHost resets the connection of the next stream after forget is set,
// as a machine does that has restarted since the connection was made.
type forgetfulHost struct {
	host.Host
	forget *atomic.Bool
}

func (h forgetfulHost) SetStreamHandler(id protocol.ID, handler network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(stream network.Stream) {
		if id == wire.AnalystProtocol && h.forget.Swap(false) {
			_ = stream.Conn().Close()
			return
		}
		handler(stream)
	})
}

func TestAnAnalystDialsAgainAfterTheAggregatorRestarts(t *testing.T) {
	t.Parallel()
	var forget atomic.Bool
	f := newTestFleet(t, rig.Options{Prepare: func(m *rig.Member) {
		m.Options.WrapHost = func(h host.Host) host.Host { return forgetfulHost{h, &forget} }
	}})
	f.submit(sharpQuery)
	forget.Store(true)
	if queries, err := f.Analyst.List(f.ctx); err != nil || len(queries) != 1 || forget.Load() {
		t.Errorf("got %d queries, %v", len(queries), err)
	}
}

func TestProxiesKeepToTheirDiskCapAndSayWhatTheyRefused(t *testing.T) {
	t.Parallel()
	const epochs, devices, maxDisk = 8, 300, 64 << 10
	f := newTestFleet(t, rig.Options{Shares: 2, Operators: rig.Operators(2), Prepare: func(m *rig.Member) {
		m.Options.Configure = func(c *node.Config) { c.Proxy.MaxDisk = maxDisk }
	}})
	f.addClient(devices)
	f.submit(sharpQuery)
	f.must(f.Aggregator.Stop())
	for n := range epochs {
		for phase := rig.Recorded; phase <= rig.Sealed; phase++ {
			f.reach(n, phase)
			if used := f.bytesUnder(filepath.Join(f.Proxies[0].Dir, "shares")); used > maxDisk {
				t.Fatalf("in epoch %d a proxy holds %d bytes", n, used)
			}
		}
	}
	status := f.Proxies[0].Node.Proxy.Status()
	kept := int(status.Shares["stored"] / devices)
	if kept == 0 || status.Shares["unavailable"] < int64(max(epochs-kept, 1)*devices) || !strings.Contains(status.DiskProblem, "disk cap") {
		t.Fatalf("the proxy's status is %+v", status)
	}
	f.must(errors.Join(f.Aggregator.Start(), f.Clock.Jump(f.ctx, f.Clock.Now().Add(5*time.Second))))
	f.run(epochs)
	for n, window := range f.windows(epochs + 1) {
		if n < kept || n == epochs {
			expect(t, window, estimate.StatusOK, 100, 100, 100)
		} else {
			expect(t, window, estimate.StatusTooFew)
		}
	}
}

func TestALateRunIsCountedAndChangesNoWindow(t *testing.T) {
	onBothStores(t, rig.Options{}, lateRun)
}

func lateRun(t *testing.T, f *testFleet) {
	f.addClient(90)
	f.submit(sharpQuery)
	f.reach(0, rig.Recorded, rig.Sent)
	slow := f.Proxies[0]
	held := slow.Node.Proxy.Status().Shares["stored"]
	f.must(slow.Stop())
	f.reach(0, rig.Sealed)
	published := f.windows(1)[0]
	if published.Status != estimate.StatusDegraded || published.Answers != 90-held || published.Incomplete != held {
		t.Fatalf("without %d shares the window is %+v", held, published)
	}
	f.must(slow.Start())
	f.run(1)
	if again := f.windows(2)[0]; !reflect.DeepEqual(again, published) {
		t.Errorf("the window changed from %+v to %+v", published, again)
	}
	status, err := f.Aggregator.Node.Aggregator.Status()
	f.must(err)
	for _, proxy := range status.Proxies {
		if proxy.ID == slow.ID && proxy.Late != held || proxy.ID != slow.ID && proxy.Late != 0 {
			t.Errorf("%d shares came late, and a proxy's counts are %+v", held, proxy)
		}
	}
}

// runSkewed takes an epoch through its deadlines on the true clock, and on
// clocks that are off, so that each acts when it believes that it should.
func (f *testFleet) runSkewed(n int, offsets ...time.Duration) {
	d, end := f.query.Plan.Deadlines, f.query.Query.End(f.query.Plan.First+query.Epoch(n))
	var moments []time.Time
	for _, offset := range append(offsets, 0) {
		for _, after := range []time.Duration{0, d.Evaluate.Std(), d.SendFrom.Std(), d.SendUntil.Std(), (d.SendUntil + d.Seal).Std() / 2, d.Seal.Std()} {
			moments = append(moments, end.Add(after-offset%time.Hour))
		}
	}
	slices.SortFunc(moments, time.Time.Compare)
	for _, moment := range moments {
		f.must(f.Clock.Jump(f.ctx, moment))
	}
}

func namesSkew(t *testing.T, links []roles.LinkStatus, offset time.Duration) {
	t.Helper()
	// The simulated clock stands still during a call, so the figure is exact.
	if len(links) == 0 || slices.ContainsFunc(links, func(l roles.LinkStatus) bool { return l.Skew != -offset }) {
		t.Errorf("with the clock %s ahead, status shows %+v", offset, links)
	}
}

const threeYears = 3 * 365 * 24 * time.Hour

func TestDeviceClocksThatAreOff(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	offsets := []time.Duration{2 * time.Second, -2 * time.Second, 10 * time.Minute, -10 * time.Minute, 240 * time.Hour, threeYears, -threeYears}
	var clients []*ownedClient
	for range offsets {
		clients = append(clients, f.addOwnedClient(3, nil))
	}
	f.submit(sharpQuery)
	for i, c := range clients {
		c.offset.Store(int64(offsets[i]))
		c.restart()
	}
	f.runSkewed(0, offsets...)
	f.runSkewed(1, offsets...)
	for i, c := range clients {
		status, err := c.Node.Status()
		f.must(err)
		namesSkew(t, status.Client.Proxies, offsets[i])
		if (offsets[i].Abs() > time.Minute) != strings.Contains(status.Reason, "clock") {
			t.Errorf("with the clock %s ahead, the node is %s: %q", offsets[i], status.State, status.Reason)
		}
		c.offset.Store(0)
	}
	f.run(2, 3) // a client asleep on the wrong clock may miss the first
	windows := f.windows(4)
	expect(t, windows[0], estimate.StatusOK, 2, 2, 2)
	expect(t, windows[1], estimate.StatusOK, 2, 2, 2)
	expect(t, windows[3], estimate.StatusOK, len(clients), len(clients), len(clients))
}

func TestAProxysClockYearsAheadAndBack(t *testing.T) {
	t.Parallel()
	var offset atomic.Int64
	f := newTestFleet(t, rig.Options{Prepare: func(m *rig.Member) {
		if m.Role == node.RoleProxy && m.Number == 0 {
			m.Options.Clock = settableClock{m.Options.Clock, &offset}
		}
	}})
	f.addClient(90)
	f.submit(sharpQuery)
	proxy := f.Proxies[0].Node.Proxy
	for i, off := range []time.Duration{0, threeYears, 0, -threeYears, 0} {
		offset.Store(int64(off))
		before := proxy.Status().Shares["stored"]
		f.run(2*i, 2*i+1)
		status, err := f.Proxies[0].Node.Status()
		f.must(err)
		if namesSkew(t, status.Proxy.Aggregators, off); (off != 0) != strings.Contains(status.Reason, "clock") {
			t.Errorf("with its clock %s ahead the proxy is %s: %q", off, status.State, status.Reason)
		}
		if took := proxy.Status().Shares["stored"] - before; (took > 0) != (off == 0) {
			t.Errorf("with its clock %s ahead the proxy took %d shares", off, took)
		}
	}
	for n, window := range f.windows(10) {
		if n/2 == 3 { // a proxy that is behind seals nothing
			expect(t, window, estimate.StatusDegraded, 30, 30, 30)
		} else {
			expect(t, window, estimate.StatusOK, 30, 30, 30)
		}
	}
}
