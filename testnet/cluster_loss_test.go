package testnet

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"privapprox/node"
	"privapprox/protocol/estimate"
	"privapprox/roles/aggregator"
	"privapprox/testnet/internal/natstest"
	"privapprox/testnet/internal/rig"
)

// stateStream returns the stream STATE of the only fleet on some servers.
func (f *testFleet) stateStream(servers natstest.Servers) (jetstream.JetStream, jetstream.Stream) {
	f.t.Helper()
	conn, err := nats.Connect(servers.URL())
	f.must(err)
	f.t.Cleanup(conn.Close)
	js, err := jetstream.New(conn)
	f.must(err)
	name, err := js.StreamNameBySubject(f.ctx, "privapprox.*.state.log.1")
	f.must(err)
	stream, err := js.Stream(f.ctx, name)
	f.must(err)
	return js, stream
}

func (f *testFleet) status() aggregator.Status {
	f.t.Helper()
	status, err := f.Aggregator.Node.Aggregator.Status()
	f.must(err)
	return status
}

func (f *testFleet) wait(d time.Duration) {
	f.t.Helper()
	f.must(f.Clock.Jump(f.ctx, f.Clock.Now().Add(d)))
}

func TestNoEpochClosesWhileTheLogCannotBeRead(t *testing.T) {
	t.Parallel()
	servers := natstest.Start(t, 1)
	f := newTestFleet(t, rig.Options{NATS: aggregator.NATS{URL: servers.URL()}})
	f.submit(sharpQuery)
	f.must(f.Proxies[0].Stop())
	f.run(0)

	js, state := f.stateStream(servers)
	entry, err := state.GetLastMsgForSubject(f.ctx, "privapprox.*.state.log.1")
	f.must(err)
	_, err = js.Publish(f.ctx, entry.Subject[:len(entry.Subject)-1]+"2", []byte(`{"version":2}`))
	f.must(err)
	f.wait(30 * time.Minute)
	if q := f.status().Queries[0]; q.NextEpoch != q.Plan.First || q.Note == "" {
		t.Errorf("%d epochs closed, with the note %q", q.NextEpoch-q.Plan.First, q.Note)
	}
}

func (f *testFleet) refusesToStart(advice string) {
	f.t.Helper()
	if err := f.Aggregator.Start(); err == nil || !strings.Contains(err.Error(), advice) {
		f.t.Fatalf("starting gave %v, want a refusal that names %q", err, advice)
	}
}

func TestAnAggregatorRefusesAClusterThatItWasNotMigratedTo(t *testing.T) {
	t.Parallel()
	url := natstest.Start(t, 1).URL()
	f := newTestFleet(t, rig.Options{})
	f.addClient(30)
	f.submit(sharpQuery)
	f.must(f.Aggregator.Stop())
	f.run(0)
	f.Aggregator.Options.Configure = func(c *node.Config) { c.Aggregator.NATS.URL = url }
	f.refusesToStart("cluster migrate")

	_, err := node.Migrate(f.ctx, f.Aggregator.Dir, url)
	f.must(err)
	f.must(f.Aggregator.Start())
	f.must(f.Aggregator.Stop())
	for _, left := range []string{"aggregator.db", "runs"} {
		f.must(os.RemoveAll(filepath.Join(f.Aggregator.Dir, left)))
	}
	f.must(f.Aggregator.Start())
	f.wait(5 * time.Second)
	expect(t, f.windows(1)[0], estimate.StatusOK, 10, 10, 10)

	f.must(f.Aggregator.Stop())
	f.Aggregator.Options.Configure = func(c *node.Config) { c.Aggregator.NATS.URL = "" }
	f.refusesToStart("put url back")
}

func TestAnAggregatorRefusesAClusterThatHasLostData(t *testing.T) {
	t.Parallel()
	servers := natstest.Start(t, 1)
	f := newTestFleet(t, rig.Options{NATS: aggregator.NATS{URL: servers.URL()}})
	f.addClient(30)
	f.submit(sharpQuery)
	js, state := f.stateStream(servers)
	f.must(state.Purge(f.ctx, jetstream.WithPurgeSubject("privapprox.*.state.log.1")))
	f.run(0)
	if problem := f.status().Cluster.Problem; !strings.Contains(problem, "privapprox recover") {
		t.Errorf("the cluster's problem is %q", problem)
	}
	for _, proxy := range f.Proxies {
		if runs, _ := filepath.Glob(filepath.Join(proxy.Dir, "shares", "*.run")); len(runs) != 1 {
			t.Errorf("a proxy has %d runs, and should have kept one", len(runs))
		}
	}
	f.must(js.DeleteStream(f.ctx, state.CachedInfo().Config.Name))
	if problem := f.status().Cluster.Problem; !strings.Contains(problem, "privapprox recover") {
		t.Errorf("without its stream, the cluster's problem is %q", problem)
	}
	f.must(f.Aggregator.Stop())
	f.refusesToStart("privapprox recover")

	f.must(node.Recover(f.Aggregator.Dir))
	f.must(f.Aggregator.Start())
	f.wait(5 * time.Second)
	f.submit(sharpQuery)
	f.run(0)
	expect(t, f.windows(1)[0], estimate.StatusOK, 10, 10, 10)
}
