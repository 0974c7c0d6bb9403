package spool

import (
	"errors"
	"fmt"
	"io"
	"runtime"
	"runtime/metrics"
	"sync"
	"testing"
	"time"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/protocol/wire"
)

// BenchmarkEpoch stores, seals and reads out an epoch of 11-bucket shares from
// 16 gateways, in batches of 1,000. Its time includes drawing the shares. The
// peak heap counts garbage too, and is sampled every millisecond.
func BenchmarkEpoch(b *testing.B) {
	for _, shares := range []int{100_000, 1_000_000, 10_000_000} {
		b.Run(fmt.Sprint(shares), func(b *testing.B) {
			var peak, held float64
			for b.Loop() {
				b.StopTimer()
				runtime.GC()
				b.StartTimer()
				peak = max(peak, peakHeap(func() { held = float64(wholeEpoch(b, shares)) }))
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*shares), "ns/share")
			b.ReportMetric(held/1e6, "held-MB")
			b.ReportMetric(peak/held, "heap/held")
		})
	}
}

// wholeEpoch returns the bytes that the spool held.
func wholeEpoch(b *testing.B, shares int) int64 {
	const gateways = 16
	s, err := Open(b.TempDir(), 1<<40, func(lost error) { b.Error(lost) })
	check(b, err)
	defer s.Close()
	var sending sync.WaitGroup
	failures := make([]error, gateways)
	for i := range gateways {
		sending.Go(func() { failures[i] = offerRandom(s, uint64(i*shares/gateways), shares/gateways) })
	}
	sending.Wait()
	held := s.Usage().Bytes
	_, err = s.Seal(sealAt, sealAt)
	check(b, errors.Join(append(failures, err)...))
	check(b, s.Deliver(key, func(h wire.RunHeader, records io.Reader) (query.Epoch, error) {
		n, err := io.Copy(io.Discard, records)
		if n != int64(shares*h.RecordSize) {
			b.Errorf("the run has %d bytes for %d shares", n, shares)
		}
		return 0, err
	}))
	return held
}

func offerRandom(s *Spool, firstSlot uint64, slots int) error {
	batch := wire.Batch{Header: share.Header{Query: key.Query, Epoch: key.Epoch, Revision: 1}, ShareSize: 19}
	const perBatch = 1000 // keeps the senders' own memory out of the figure
	random, entry := mechanism.NewSeededRandom(firstSlot), make([]byte, share.IDSize+batch.ShareSize)
	for slot := range slots {
		random.Read(entry)
		batch.Add(uint32(slot), entry[:share.IDSize], entry[share.IDSize:])
		if batch.Len() == perBatch || slot == slots-1 {
			if err := s.Accept(&batch, firstSlot, sealAt, make([]wire.Verdict, batch.Len())); err != nil {
				return err
			}
			batch.Reset()
		}
	}
	return nil
}

// peakHeap returns the most bytes that the heap held during work.
func peakHeap(work func()) (peak float64) {
	done := make(chan struct{})
	var sampling sync.WaitGroup
	sampling.Go(func() {
		sample := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
		ticker := time.NewTicker(time.Millisecond)
		defer ticker.Stop()
		for finished := false; !finished; {
			select {
			case <-done:
				finished = true
			case <-ticker.C:
			}
			metrics.Read(sample)
			peak = max(peak, float64(sample[0].Value.Uint64()))
		}
	})
	defer sampling.Wait()
	defer close(done)
	work()
	return peak
}
