package sums

import (
	"crypto/rand"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/cloudflare/circl/vdaf/prio3/histogram"
)

// cost is the wall and CPU seconds of some work.
type cost struct{ wall, cpu float64 }

func usage() (u syscall.Rusage) {
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &u) // it cannot fail for the caller itself
	return u
}

func (c *cost) add(work func()) {
	before, began := usage(), time.Now()
	work()
	c.wall += time.Since(began).Seconds()
	after := usage()
	c.cpu += float64(after.Utime.Nano()+after.Stime.Nano()-before.Utime.Nano()-before.Stime.Nano()) / 1e9
}

// bareCircl returns one core's work on n decoded reports in memory, as Prio3's first aggregator.
func bareCircl(p *pair, n int) func() {
	vdaf := must(histogram.New(2, uint(p.Bins()), uint(p.Params().Chunk), make([]byte, 32)))
	var key histogram.VerifyKey
	var nonce histogram.Nonce
	sizes := vdaf.Params()
	seeds := make([]byte, sizes.RandSize())
	_, _ = rand.Read(seeds)
	public, inputs, err := vdaf.Shard(3, &nonce, seeds)
	succeed(p, err)
	_, partners, err := vdaf.PrepInit(&key, &nonce, 1, public, inputs[1])
	succeed(p, err)
	return func() {
		sum := vdaf.AggregateInit()
		for range n {
			state, own, _ := vdaf.PrepInit(&key, &nonce, 0, public, inputs[0])
			message := must(vdaf.PrepSharesToPrep([]histogram.PrepShare{*own, *partners}))
			vdaf.AggregateUpdate(&sum, must(vdaf.PrepNext(state, message)))
		}
	}
}

// BenchmarkVerifyAndSum takes 100,000 reports of 11 bins from the spool to a stored
// half, on disk and on all cores. The peak memory is of both proxies and the sender.
func BenchmarkVerifyAndSum(b *testing.B) {
	const reports = 100_000
	var proxy, bare cost
	for b.Loop() {
		p := newPair(b, 1<<30)
		for p.slots < reports {
			succeed(b, p.accept(1000))
		}
		must(p.stores[1].Advance(p.terms.SealAt, p.terms.SealAt))
		var jobs []func()
		for range runtime.GOMAXPROCS(0) {
			jobs = append(jobs, bareCircl(p, reports/runtime.GOMAXPROCS(0)))
		}
		bare.add(func() { inParallel(jobs) })
		proxy.add(func() {
			p.hear(0)
			succeed(b, p.stores[0].Sum(p.sealTime))
		})
		if half := must(p.ParseRecord(p.deliver(0, nil))); half.Kept != reports {
			b.Fatalf("kept %d reports", half.Kept)
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(reports*float64(b.N)/proxy.wall, "reports/s")
	b.ReportMetric(bare.wall/proxy.wall, "of-circl")
	b.ReportMetric(bare.cpu/proxy.cpu, "of-circl-by-CPU")
	if runtime.GOOS == "linux" { // other systems count in other units
		b.ReportMetric(float64(usage().Maxrss)*1024/1e6, "peak-MB")
	}
}
