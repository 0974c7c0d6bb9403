package bench

import (
	"context"
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/cloudflare/circl/vdaf/prio3/histogram"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/share"
	"privapprox/protocol/wire"
)

func byBuckets(b *testing.B, run func(b *testing.B, buckets int)) {
	for _, buckets := range []int{11, 100, 1000} {
		b.Run(fmt.Sprint(buckets), func(b *testing.B) { run(b, buckets) })
	}
}

func benchmarkMeasure(b *testing.B, measure func(context.Context, Options) (Timing, error)) {
	byBuckets(b, func(b *testing.B, buckets int) {
		for b.Loop() {
			timing, err := measure(b.Context(), Options{Quick: true, Buckets: buckets})
			if err != nil {
				b.Fatal(err)
			}
			b.ReportMetric(timing.Value, "ns/answer")
			b.ReportMetric(timing.Baseline, "baseline-ns")
			b.ReportMetric(timing.Ratio(), "ratio")
		}
	})
}

func BenchmarkEncode(b *testing.B)    { benchmarkMeasure(b, Encode) }
func BenchmarkAggregate(b *testing.B) { benchmarkMeasure(b, Aggregate) }

// prio3 is Prio3Histogram with two aggregators. It does more than a share does:
// it proves each report valid, and hides single reports from both servers. It is
// not charged for serializing or encrypting its reports.
type prio3 struct {
	vdaf    *histogram.Histogram
	buckets int
	random  *mechanism.Random
	key     histogram.VerifyKey
	reports []prio3Report
}

type prio3Report struct {
	nonce  histogram.Nonce
	coins  []byte // the shares point into it
	public histogram.PublicShare
	inputs []histogram.InputShare
}

// newPrio3 returns one that has sharded as many reports as take about 1 ms.
func newPrio3(b *testing.B, buckets int) *prio3 {
	// The specification recommends a chunk length near the root of the length.
	vdaf, err := histogram.New(shares, uint(buckets), uint(math.Round(math.Sqrt(float64(buckets)))), []byte("bench"))
	if err != nil {
		b.Fatal(err)
	}
	params := vdaf.Params()
	p := &prio3{vdaf: vdaf, buckets: buckets, random: mechanism.NewRandom()}
	p.random.Read(p.key[:])
	for range max(1, 1000/buckets) {
		p.reports = append(p.reports, prio3Report{coins: make([]byte, params.RandSize())})
	}
	if err := p.shard(); err != nil {
		b.Fatal(err)
	}
	return p
}

// shard is the clients' work.
func (p *prio3) shard() (err error) {
	for i := range p.reports {
		r := &p.reports[i]
		p.random.Read(r.nonce[:])
		p.random.Read(r.coins)
		if r.public, r.inputs, err = p.vdaf.Shard(uint64(i%p.buckets), &r.nonce, r.coins); err != nil {
			return err
		}
	}
	return nil
}

// aggregate is both aggregators' work.
func (p *prio3) aggregate() error {
	sums, want := []histogram.AggShare{p.vdaf.AggregateInit(), p.vdaf.AggregateInit()}, make([]uint64, p.buckets)
	for i := range p.reports {
		if err := p.prepare(&p.reports[i], sums); err != nil {
			return err
		}
		want[i%p.buckets]++
	}
	counts, err := p.vdaf.Unshard(sums, uint(len(p.reports)))
	if err == nil && !slices.Equal(*counts, want) {
		return fmt.Errorf("the Prio3 histogram is %v, want %v", *counts, want)
	}
	return err
}

func (p *prio3) prepare(r *prio3Report, sums []histogram.AggShare) error {
	var states [shares]*histogram.PrepState
	var verifiers [shares]histogram.PrepShare
	for i, input := range r.inputs {
		state, verifier, err := p.vdaf.PrepInit(&p.key, &r.nonce, uint8(i), r.public, input)
		if err != nil {
			return err
		}
		states[i], verifiers[i] = state, *verifier
	}
	message, err := p.vdaf.PrepSharesToPrep(verifiers[:])
	if err != nil {
		return err
	}
	for i, state := range states {
		output, err := p.vdaf.PrepNext(state, message)
		if err != nil {
			return err
		}
		p.vdaf.AggregateUpdate(&sums[i], output)
	}
	return nil
}

// versus runs our turn and Prio3's alternately, each on one goroutine, and
// reports the medians for one answer.
func (p *prio3) versus(b *testing.B, answers int, ours turn, theirs func() error) {
	for b.Loop() {
		timing, err := alternate(b.Context(), 101, 1, ours, timed(theirs))
		if err != nil {
			b.Fatal(err)
		}
		timing = Timing{Value: timing.Value / float64(answers), Baseline: timing.Baseline / float64(len(p.reports))}
		b.ReportMetric(timing.Value, "ns/answer")
		b.ReportMetric(timing.Baseline, "prio3-ns/answer")
		b.ReportMetric(timing.Ratio(), "times-less")
	}
}

func mustEncoder(b *testing.B, buckets int) *encoder {
	e, err := newEncoder(buckets)
	if err != nil {
		b.Fatal(err)
	}
	return e
}

func BenchmarkPrio3Client(b *testing.B) {
	byBuckets(b, func(b *testing.B, buckets int) {
		e, p, answers := mustEncoder(b, buckets), newPrio3(b, buckets), 400_000/(80+buckets)
		p.versus(b, answers, timed(func() error {
			for range answers {
				e.encode()
			}
			return nil
		}), p.shard)
	})
}

func BenchmarkPrio3Aggregator(b *testing.B) {
	byBuckets(b, func(b *testing.B, buckets int) {
		epoch, p := newSortedRuns(mustEncoder(b, buckets), 4_000_000/(200+buckets)), newPrio3(b, buckets)
		p.versus(b, epoch.answers, epoch.join, p.aggregate)
	})
}

// BenchmarkPrio3Bytes counts what a gateway of 1,000 devices sends to all
// proxies together, and one report's nonce, public share and input shares.
// Neither figure includes the transport.
func BenchmarkPrio3Bytes(b *testing.B) {
	const devices = 1000
	byBuckets(b, func(b *testing.B, buckets int) {
		e, report := mustEncoder(b, buckets), newPrio3(b, buckets).reports[0]
		theirs := len(report.nonce)
		for _, marshal := range []func() ([]byte, error){report.public.MarshalBinary, report.inputs[0].MarshalBinary, report.inputs[1].MarshalBinary} {
			part, err := marshal()
			if err != nil {
				b.Fatal(err)
			}
			theirs += len(part)
		}
		var sent []byte
		for b.Loop() {
			size := share.Size(e.mechanism)
			batches := slices.Repeat([]wire.Batch{{Header: e.header, ShareSize: size}}, shares+1)
			for slot := range uint32(devices) {
				split, first := e.encode(), e.random.IntN(len(batches))
				for i := range shares {
					batches[(first+i)%len(batches)].Add(slot, split[:share.IDSize], split[share.IDSize+i*size:][:size])
				}
			}
			sent = sent[:0]
			for _, batch := range batches {
				sent = batch.AppendFrame(sent)
			}
		}
		b.ReportMetric(float64(len(sent))/devices, "bytes/answer")
		b.ReportMetric(float64(theirs), "prio3-bytes/answer")
	})
}
