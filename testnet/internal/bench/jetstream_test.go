//go:build unix

package bench

import (
	"crypto/rand"
	"runtime"
	"slices"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"privapprox/protocol/share"
	"privapprox/testnet/internal/natstest"
)

// bareJetStream returns the median CPU time per answer, in nanoseconds, to put
// as many bytes as an epoch's runs in a stream, read them back and purge them.
// No cluster of aggregators can cost less.
func bareJetStream(b *testing.B, servers int) float64 {
	const chunkBytes = 512 << 10
	ctx := b.Context()
	conn, err := nats.Connect(natstest.Start(b, servers).URL())
	check(b, err)
	defer conn.Close()
	js, err := jetstream.New(conn)
	check(b, err)
	stream, err := js.CreateStream(ctx, jetstream.StreamConfig{Name: "runs", Replicas: servers, AllowDirect: true})
	check(b, err)
	m, err := newMechanism(usualBuckets)
	check(b, err)
	runs := make([]byte, clusterAnswers*shares*share.RecordSize(share.Size(m)))
	_, _ = rand.Read(runs)

	var costs []float64
	for range clusterEpochs {
		runtime.GC()
		began := cpuTime()
		var sequences []uint64
		for chunk := range slices.Chunk(runs, chunkBytes) {
			ack, err := js.Publish(ctx, "runs", chunk)
			check(b, err)
			sequences = append(sequences, ack.Sequence)
		}
		for _, sequence := range sequences {
			_, err := stream.GetMsg(ctx, sequence)
			check(b, err)
		}
		check(b, stream.Purge(ctx))
		costs = append(costs, float64(cpuTime()-began)/clusterAnswers)
	}
	return median(costs)
}
