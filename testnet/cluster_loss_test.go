package testnet

import (
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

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
