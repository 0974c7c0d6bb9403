//go:build unix

package bench

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"privapprox/node"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/testnet/internal/natstest"
	"privapprox/testnet/internal/rig"
	"privapprox/testnet/internal/tap"
)

const clusterAnswers, clusterEpochs = 1_000_000, 5

func check(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// BenchmarkCluster reports the process's CPU time per answer, from when the
// proxies hold their sealed runs until the epoch is closed, with NATS in the
// process. "ratio" is against the single aggregator. The parts are of all shares joined.
func BenchmarkCluster(b *testing.B) {
	var single float64
	measure := func(name string, servers, aggregators int) {
		b.Run(name, func(b *testing.B) {
			options := rig.Options{Aggregators: aggregators}
			if servers > 0 {
				options.NATS.URL = natstest.Start(b, servers).URL()
			}
			for b.Loop() {
				perAnswer, parts := closeEpochs(b, options)
				b.ReportMetric(perAnswer, "cpu-ns/answer")
				if servers == 0 {
					single = perAnswer
					continue
				}
				if single > 0 {
					b.ReportMetric(perAnswer/single, "ratio")
				}
				var sum float64
				for _, part := range parts {
					sum += part
				}
				b.ReportMetric(slices.Max(parts), "largest-part")
				b.ReportMetric(sum/float64(len(parts)), "mean-part")
			}
		})
	}
	measure("single", 0, 1)
	for _, replicas := range []int{3, 1} {
		b.Run(fmt.Sprintf("replicas=%d/jetstream alone", replicas), func(b *testing.B) {
			for b.Loop() {
				perAnswer := bareJetStream(b, replicas)
				if b.ReportMetric(perAnswer, "cpu-ns/answer"); single > 0 {
					b.ReportMetric(perAnswer/single, "ratio")
				}
			}
		})
		for aggregators := 1; aggregators <= 4; aggregators++ {
			measure(fmt.Sprintf("replicas=%d/aggregators=%d", replicas, aggregators), replicas, aggregators)
		}
	}
}

// closeEpochs returns the median CPU time per answer in nanoseconds, and the
// shares that each aggregator joined as a part of those delivered.
func closeEpochs(b *testing.B, options rig.Options) (perAnswer float64, parts []float64) {
	const devices, epochs, buckets = clusterAnswers, clusterEpochs, usualBuckets
	ctx, o := b.Context(), Options{Dir: b.TempDir(), Buckets: buckets}
	db, path, err := newReadings(ctx, o, devicesPerGateway, 1) // only for the roster
	check(b, err)
	check(b, db.Close())
	truths := make([]mechanism.Truth, devicesPerGateway)
	for i := range truths {
		truths[i] = mechanism.NewTruth(i % buckets)
	}
	gate := &runGate{open: make(chan struct{})}
	options.Prepare = func(m *rig.Member) { m.Options.WrapHost = tap.Runs(gate.deliver) }
	f, err := startFleetWith(ctx, o, options, path, devices/devicesPerGateway, devicesPerGateway, func(c *node.Config) {
		c.Client.Truths = func(_ context.Context, _ *query.Query, _ query.Epoch, devices []string) []mechanism.Truth {
			return truths[:len(devices)]
		}
	})
	check(b, err)
	defer func() { check(b, f.Close()) }()

	var costs []float64
	for epoch := f.next; epoch < f.next+epochs; epoch++ {
		gate.shut(len(f.Proxies))
		check(b, f.RunEpoch(ctx, f.query, epoch))
		check(b, f.Drain(ctx, f.query.ID, epoch+1))
		costs = append(costs, float64(cpuTime()-gate.openedAt)/devices)
		var counted int64
		for window, err := range f.Analyst.History(ctx, f.query.Name, wire.History{From: f.query.Query.Start(epoch)}) {
			check(b, err)
			counted = window.Answers
		}
		if counted != devices {
			b.Fatalf("%d of %d answers were counted", counted, devices)
		}
	}
	for _, m := range f.Aggregators {
		status, err := m.Node.Aggregator.Status()
		check(b, err)
		if status.Cluster != nil {
			parts = append(parts, float64(status.Cluster.SharesJoined)/(devices*epochs*shares))
		}
	}
	return median(costs), parts
}

// runGate holds back an epoch's runs until every proxy has sealed its own, so
// that sealing is not counted.
type runGate struct {
	mu       sync.Mutex
	awaited  int
	open     chan struct{}
	openedAt time.Duration // of CPU time
}

func (g *runGate) shut(proxies int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.awaited, g.open = proxies, make(chan struct{})
}

func (g *runGate) deliver(run tap.Run, send tap.SendRun) (*wire.RunAck, error) {
	if len(run.Records) > 0 {
		g.mu.Lock()
		open := g.open
		if g.awaited--; g.awaited == 0 {
			runtime.GC()
			g.openedAt = cpuTime()
			close(open)
		}
		g.mu.Unlock()
		<-open
	}
	return send(run)
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // fails only on a bad argument
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
