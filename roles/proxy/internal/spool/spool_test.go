package spool

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/protocol/wire"
)

const shareSize = 8

var (
	key        = Key{query.ID{1}, 100}
	sealAt     = time.Unix(1e9, 0)
	recordSize = share.RecordSize(shareSize)
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openSpool(t *testing.T, folder string) *Spool {
	t.Helper()
	s, err := Open(folder, 1<<20, func(lost error) { t.Errorf("lost %v", lost) })
	check(t, err)
	t.Cleanup(s.Close)
	return s
}

func record(slot uint32) []byte {
	sum := sha256.Sum256(binary.BigEndian.AppendUint32(nil, slot))
	return slices.Concat(sum[:share.IDSize], []byte{0, 0, 0, 1}, sum[share.IDSize:][:shareSize])
}

func offer(s *Spool, slots ...uint32) ([]wire.Verdict, error) {
	batch := wire.Batch{Header: share.Header{Query: key.Query, Epoch: key.Epoch, Revision: 1}, ShareSize: shareSize}
	for _, slot := range slots {
		r := record(slot)
		batch.Add(slot, r[:share.IDSize], r[recordSize-shareSize:])
	}
	verdicts := make([]wire.Verdict, len(slots))
	return verdicts, s.Accept(&batch, 0, sealAt, verdicts)
}

func expect(t *testing.T, s *Spool, want wire.Verdict, slots ...uint32) {
	t.Helper()
	if got, err := offer(s, slots...); err != nil || slices.ContainsFunc(got, func(v wire.Verdict) bool { return v != want }) {
		t.Fatalf("slots %v: %v, %v; want %s", slots, got, err, want)
	}
}

func read(t *testing.T, s *Spool, suffix string) []byte {
	t.Helper()
	data, err := os.ReadFile(s.path(key, suffix))
	check(t, err)
	return data
}

func seal(t *testing.T, s *Spool) {
	t.Helper()
	_, err := s.Seal(sealAt, sealAt)
	check(t, err)
}

// expectRun seals and delivers the epoch, which must leave nothing behind.
func expectRun(t *testing.T, s *Spool, slots ...uint32) {
	t.Helper()
	var want [][]byte
	for _, slot := range slots {
		want = append(want, record(slot))
	}
	slices.SortFunc(want, bytes.Compare)
	seal(t, s)
	check(t, s.Deliver(key, func(h wire.RunHeader, records io.Reader) (query.Epoch, error) {
		got, err := io.ReadAll(records)
		if h.Records != int64(len(slots)) || !bytes.Equal(got, slices.Concat(want...)) {
			t.Errorf("the run of %d records in %d bytes is not the sorted shares of %d slots", h.Records, len(got), len(slots))
		}
		return 0, err
	}))
	if files, _ := os.ReadDir(s.folder); len(files) != 0 || s.Usage() != (Usage{}) {
		t.Errorf("delivery left %v and %+v", files, s.Usage())
	}
}

func TestAnEpochsLife(t *testing.T) {
	s := openSpool(t, t.TempDir())
	expect(t, s, wire.Stored, 1, 2)
	if got, err := offer(s, 2, 3, 3); err != nil || !slices.Equal(got, []wire.Verdict{wire.Duplicate, wire.Stored, wire.Duplicate}) {
		t.Errorf("got %v, %v", got, err)
	}
	if next, err := s.Seal(sealAt.Add(-1), sealAt.Add(time.Hour)); err != nil || !next.Equal(sealAt) {
		t.Errorf("the next seal is at %s, %v", next, err)
	}
	down := errors.New("the aggregator is down")
	fail := func(wire.RunHeader, io.Reader) (query.Epoch, error) { return 0, down }
	if err := s.Deliver(key, fail); !errors.Is(err, ErrNotSealed) {
		t.Errorf("delivering an open epoch: %v", err)
	}
	seal(t, s)
	if files, _ := os.ReadDir(s.folder); len(files) != 1 {
		t.Errorf("sealing left %v", files)
	}
	if err := s.Deliver(key, fail); !errors.Is(err, down) {
		t.Errorf("a failed delivery: %v", err)
	}
	_, sealed := offer(s, 4)
	expectRun(t, s, 1, 2, 3)
	if _, delivered := offer(s, 4); !errors.Is(sealed, ErrSealed) || !errors.Is(delivered, ErrSealed) {
		t.Errorf("a share after the seal: %v; after delivery: %v", sealed, delivered)
	}
}

func TestNoShareSlipsIntoAnEmptyRun(t *testing.T) {
	s := openSpool(t, t.TempDir())
	err := s.Deliver(key, func(wire.RunHeader, io.Reader) (query.Epoch, error) {
		_, err := offer(s, 1)
		return 0, err
	})
	if !errors.Is(err, ErrSealed) {
		t.Errorf("got %v", err)
	}
	expectRun(t, s)
}

func TestFilesDoNotDependOnArrivalOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	slots := make([]uint32, 200)
	for i := range slots {
		slots[i] = uint32(i * 401)
	}
	var firstBitmap, firstRun []byte
	for trial := range 5 {
		s := openSpool(t, t.TempDir())
		random.Shuffle(len(slots), func(i, j int) { slots[i], slots[j] = slots[j], slots[i] })
		for batch := range slices.Chunk(slots, 20+random.IntN(60)) {
			expect(t, s, wire.Stored, batch...)
		}
		bitmap := read(t, s, slotsSuffix)
		seal(t, s)
		if run := read(t, s, runSuffix); trial == 0 {
			firstBitmap, firstRun = bitmap, run
		} else if !bytes.Equal(bitmap, firstBitmap) || !bytes.Equal(run, firstRun) {
			t.Errorf("order %d left other bytes", trial)
		}
		expectRun(t, s, slots...)
	}
}

func TestPositionDoesNotPairASlotWithItsShare(t *testing.T) {
	s, slots := openSpool(t, t.TempDir()), make([]uint32, 200)
	for i := range slots {
		slots[i] = uint32(i)
	}
	expect(t, s, wire.Stored, slots...)
	shares, inPlace := read(t, s, sharesSuffix), 0
	for i, slot := range slots {
		if bytes.HasPrefix(shares[i*recordSize:], record(slot)) {
			inPlace++
		}
	}
	// A shuffle leaves 13 or more in place with probability under 1/13!, 2·10⁻¹⁰.
	if inPlace >= 13 {
		t.Errorf("%d of 200 shares are where their slot is", inPlace)
	}
}

func TestConcurrentVerdictsAreTrueOnDisk(t *testing.T) {
	s, slots := openSpool(t, t.TempDir()), make([]uint32, 40)
	for i := range slots {
		slots[i] = uint32(i)
	}
	var stored atomic.Int64
	var clients sync.WaitGroup
	for client := range 16 {
		clients.Go(func() {
			for i := range slots {
				slot := slots[(i+client/4*10)%len(slots)] // four clients race for each slot
				verdicts, err := offer(s, slot)
				shares, _ := os.ReadFile(s.path(key, sharesSuffix))
				bitmap, _ := os.ReadFile(s.path(key, slotsSuffix))
				if err != nil || !bytes.Contains(shares, record(slot)) || len(bitmap) <= pageSize || bitmap[pageSize+slot/8]>>(slot%8)&1 == 0 {
					t.Errorf("slot %d is not in the files after %v, %v", slot, verdicts, err)
				}
				if verdicts[0] == wire.Stored {
					stored.Add(1)
				}
			}
		})
	}
	clients.Wait()
	if stored.Load() != int64(len(slots)) {
		t.Errorf("%d slots were stored %d times", len(slots), stored.Load())
	}
	expectRun(t, s, slots...)
}

func TestAShareThatWasNotWrittenIsNoDuplicate(t *testing.T) {
	for _, failing := range []func(*intake) *os.File{
		func(in *intake) *os.File { return in.shares },
		func(in *intake) *os.File { return in.slotsFile },
	} {
		s := openSpool(t, t.TempDir())
		expect(t, s, wire.Stored, 1)
		check(t, failing(s.epochs[key].intake).Close())
		if _, err := offer(s, 2); err == nil {
			t.Fatal("a failed write was acknowledged")
		}
		expect(t, s, wire.Stored, 2)
		expect(t, s, wire.Duplicate, 1, 2)
		expectRun(t, s, 1, 2)
	}
}

func TestDiskCap(t *testing.T) {
	s := openSpool(t, t.TempDir())
	s.limit = int64(2*epochOverhead + 3*recordSize)
	expect(t, s, wire.Stored, 1, 2)
	expect(t, s, wire.Duplicate, 1) // takes no room
	expect(t, s, wire.Stored, 3)
	if _, err := offer(s, 4); !errors.Is(err, ErrFull) {
		t.Errorf("over the cap: %v", err)
	}
	s.Close()
	restarted := openSpool(t, s.folder)
	if restarted.Usage() != s.Usage() {
		t.Errorf("a restart turned %+v into %+v", s.Usage(), restarted.Usage())
	}
	expectRun(t, restarted, 1, 2, 3)
}
