package testnet

import (
	"errors"
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/libp2p/go-libp2p/core/host"

	"privapprox/node"
	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator"
	"privapprox/roles/client/readings"
	"privapprox/testnet/internal/fault"
	"privapprox/testnet/internal/natstest"
	"privapprox/testnet/internal/rig"
	"privapprox/testnet/internal/tap"
)

// onBothStores runs a test on a single aggregator, and on two that share NATS.
func onBothStores(t *testing.T, options rig.Options, test func(*testing.T, *testFleet)) {
	t.Parallel()
	t.Run("sqlite", func(t *testing.T) { test(t, newTestFleet(t, options)) })
	t.Run("jetstream", func(t *testing.T) {
		options.NATS.URL, options.Aggregators = natstest.Start(t, 1).URL(), 2
		test(t, newTestFleet(t, options))
	})
}

func (f *testFleet) stopAggregators() {
	f.t.Helper()
	for _, m := range f.Aggregators {
		f.must(m.Stop())
	}
}

// recording holds the runs that reached an aggregator, by proxy and epoch.
type recording struct {
	mu   sync.Mutex
	runs [3]map[query.Epoch]tap.Run
}

// record makes one proxy tamper, one drop and one replay, and keeps what they send.
func (r *recording) record(m *rig.Member) {
	if m.Role != node.RoleProxy {
		return
	}
	r.runs[m.Number] = map[query.Epoch]tap.Run{}
	rogue := &fault.Proxy{Tamper: m.Number == 0, Drop: m.Number == 1, Replay: m.Number == 2}
	keep := tap.Runs(func(run tap.Run, send tap.SendRun) (*wire.RunAck, error) {
		r.mu.Lock()
		if _, resent := r.runs[m.Number][run.Header.Epoch]; !resent {
			r.runs[m.Number][run.Header.Epoch] = tap.Run{Header: run.Header, Records: slices.Clone(run.Records)}
		}
		r.mu.Unlock()
		return send(run)
	})
	m.Options.WrapHost = func(h host.Host) host.Host { return rogue.Wrap(keep(h)) }
}

// play makes a proxy send each recorded run twice, in place of its own.
func (r *recording) play(m *rig.Member) {
	if m.Role != node.RoleProxy {
		return
	}
	m.Options.WrapHost = tap.Runs(func(run tap.Run, send tap.SendRun) (*wire.RunAck, error) {
		if recorded, ok := r.runs[m.Number][run.Header.Epoch]; ok {
			run = recorded
		}
		if ack, err := send(run); err != nil || ack.Refusal != "" {
			return ack, err
		}
		return send(run)
	})
}

// tallies returns the first windows, and what became of each proxy's shares.
func (f *testFleet) tallies(epochs int) ([]*estimate.Window, map[string][5]int64) {
	windows := f.windows(epochs)
	status, err := f.Aggregator.Node.Aggregator.Status()
	f.must(err)
	proxies := map[string][5]int64{}
	for _, p := range status.Proxies {
		proxies[p.Operator] = [5]int64{p.Runs, p.Shares, p.Rejected, p.Mismatched, p.Incomplete}
	}
	return windows, proxies
}

func TestTheSameRunsGiveIdenticalTalliesInBothStores(t *testing.T) {
	t.Parallel()
	const epochs, devices, taskSize = 2, 20_000, 128 << 10
	noisy := strings.Replace(sharpQuery, "= 20", "= 2", 1)
	servers, tape := natstest.Start(t, 1), new(recording)

	single := newTestFleet(t, rig.Options{Prepare: tape.record})
	startFork, err := single.Fork(t.TempDir(), aggregator.NATS{URL: servers.URL()}, 3, tape.play)
	single.must(err)
	var csv strings.Builder
	csv.WriteString("device,time,level\n")
	for device := range devices {
		fmt.Fprintf(&csv, "d%d,2026-03-01T12:00:00Z,%d\n", device, device%3)
	}
	large, small := filepath.Join(t.TempDir(), "readings.db"), single.levels(300)
	_, err = readings.Import(single.ctx, strings.NewReader(csv.String()), large, readings.ImportOptions{DeviceColumn: "device"})
	single.must(err)
	enrol := func(f *testFleet) {
		_, err := f.JoinClient(large, devices)
		f.must(err)
		_, err = f.JoinClient(small, 300)
		f.must(err)
	}
	enrol(single)
	single.must(single.StartAll())
	single.submit(noisy)
	single.run(0)
	single.must(single.Clients[0].Stop())
	single.run(1)
	wantWindows, wantProxies := single.tallies(epochs)
	single.must(single.Close())
	size := len(tape.runs[0][single.query.Plan.First].Records)
	if w := wantWindows[0]; w.Answers == 0 || w.Rejected == 0 || w.Incomplete == 0 || size < 2*taskSize {
		t.Fatalf("a run of %d bytes gave %+v, which is too easy a case", size, w)
	}

	cluster := &testFleet{t: t, ctx: single.ctx}
	cluster.Rig, err = startFork()
	cluster.must(err)
	t.Cleanup(func() { cluster.must(cluster.Close()) })
	enrol(cluster) // these clients never start
	cluster.submit(noisy)
	cluster.run(0, 1)
	windows, proxies := cluster.tallies(epochs)
	for i, want := range wantWindows {
		if !reflect.DeepEqual(windows[i], want) {
			t.Errorf("the cluster published %+v, and the single aggregator %+v", windows[i], want)
		}
	}
	if !reflect.DeepEqual(proxies, wantProxies) {
		t.Errorf("the cluster counts %v for the proxies, and the single aggregator %v", proxies, wantProxies)
	}
	if servers.Streams(t) == 0 {
		t.Error("the cluster made no stream")
	}
}

func TestAClusterRestartsAndLeavesNoStream(t *testing.T) {
	t.Parallel()
	servers := natstest.Start(t, 1)
	runFaulty(t, Config{NATS: aggregator.NATS{URL: servers.URL()}, Aggregators: 3}, 100, 8, Restart).countsAreTrue(t, 100)
	if n := servers.Streams(t); n != 0 {
		t.Errorf("%d streams are left", n)
	}
}

func TestSeveralAggregatorsNeedNATS(t *testing.T) {
	if _, err := Start(t.Context(), Config{Aggregators: 2}); !errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), "--nats") {
		t.Errorf("got %v", err)
	}
}
