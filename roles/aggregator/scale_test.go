package aggregator

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/test"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/share"
	"privapprox/roles/aggregator/internal/join"
	"privapprox/roles/aggregator/internal/store"
)

// BenchmarkEpochMemory reports all that is allocated, garbage included, to check
// and store an epoch's runs, join them and store the panes.
func BenchmarkEpochMemory(b *testing.B) {
	for _, answers := range []int{100_000, 1_000_000, 10_000_000} {
		b.Run(fmt.Sprint(answers), func(b *testing.B) {
			closing, runs := syntheticRuns(b, answers)
			for b.Loop() {
				s := join.InProcess{Folder: storedQuery(b, closing.Buckets, 0).store.(*store.Folder)}
				local, err := scheme.New(closing.Revisions[0].Mechanism, closing.Buckets, 1)
				check(b, err)
				var before, after runtime.MemStats
				runtime.ReadMemStats(&before)
				for i, proxy := range closing.Cells[0] {
					records := join.KindOf(local).Check(bytes.NewReader(runs[i]), int64(answers), nil)
					check(b, s.PutRun(store.Run{Proxy: proxy.ID}, store.Shape{RecordSize: closing.RecordSize, Records: int64(answers)}, proxy.Sealed, records))
				}
				_, tallies, err := s.Tally(b.Context(), closing)
				check(b, err)
				closed, proxies, err := closing.Result(tallies)
				check(b, err)
				check(b, s.CloseEpoch(closing.Query, closed, proxies))
				runtime.ReadMemStats(&after)
				if closed.Answers != int64(answers) {
					b.Fatalf("%d of %d answers were counted", closed.Answers, answers)
				}
				b.ReportMetric(float64(after.TotalAlloc-before.TotalAlloc)/1e3, "allocated-kB")
			}
		})
	}
}

// syntheticRuns returns epoch 0 as two proxies deliver it.
func syntheticRuns(b *testing.B, answers int) (*join.Closing, [2][]byte) {
	const buckets = 11
	params, err := mechanism.BestSubset(2, buckets)
	check(b, err)
	m, err := mechanism.New(params, buckets, 1)
	check(b, err)
	random, size := mechanism.NewSeededRandom(1), share.Size(m)
	closing := &join.Closing{
		Buckets: buckets, MaxBuckets: 1, Shares: 2, MinBatch: 1, RecordSize: share.RecordSize(size), Cells: make([][]join.Sealer, 1),
		Revisions: []join.Revision{{Number: 1, Mechanism: params, S: []mechanism.Prob{mechanism.One}}},
	}
	var runs [2][]byte
	for i := range runs {
		runs[i] = make([]byte, 0, answers*closing.RecordSize)
		closing.Cells[0] = append(closing.Cells[0], join.Sealer{ID: test.RandPeerIDFatal(b), Operator: fmt.Sprint(i), Sealed: time.Unix(1e9, 0)})
	}
	var answer mechanism.Answer
	var split []byte
	for n := range answers {
		m.Randomize(&answer, mechanism.NewTruth(n%buckets), random)
		split = share.Split(split[:0], share.Header{Revision: 1}, &answer, 0, len(runs), random)
		for i := range runs {
			runs[i] = binary.BigEndian.AppendUint32(append(runs[i], split[:share.IDSize]...), 1)
			runs[i] = append(runs[i], split[share.IDSize+i*size:][:size]...)
		}
	}
	for i := range runs {
		runs[i] = share.Sort(runs[i], closing.RecordSize)
	}
	return closing, runs
}

// BenchmarkPublish computes the next window of 4 and of 10,000 epochs by turns, from SQLite.
func BenchmarkPublish(b *testing.B) {
	const long, turns = 10_000, 1000
	stored := storedQuery(b, 11, long+turns+1)
	lengths := [2]query.Epoch{4, long}
	var times [2][]time.Duration
	for b.Loop() {
		sliders := [2]slider{*stored, *stored}
		for from := range query.Epoch(turns + 1) {
			for i, length := range lengths {
				began := time.Now()
				_, err := sliders[i].window(from, from+length)
				if check(b, err); from > 0 { // the first is read whole
					times[i] = append(times[i], time.Since(began))
				}
			}
		}
	}
	median := func(times []time.Duration) float64 {
		slices.Sort(times)
		return float64(times[len(times)/2])
	}
	b.ReportMetric(median(times[0]), "ns/short")
	b.ReportMetric(median(times[1])/median(times[0]), "long/short")
}
