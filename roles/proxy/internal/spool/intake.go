package spool

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/wire"
)

// intake is an epoch that is still taking shares. It has two files: the
// shares, as bare records one after another, and the bitmap of used slots.
// Nothing marks where one client's records end and the next one's begin.
type intake struct {
	shares, slotsFile *os.File
	shuffler          shuffler // used by the one commit under way

	mu      sync.Mutex
	header  header // its count of records is of those on disk
	slots   slots
	pending []byte // records for the next commit
	spare   []byte
	// next is the commit that pending waits for, and current the one under way.
	// Either is nil if there is none.
	next, current *commit
	closed        bool
	err           error // once set, memory and disk may differ
}

var errClosed = errors.New("the epoch takes no more shares")

// openIntake opens an epoch's files as a crash may have left them.
//
// A commit writes the records, then the bitmap with their count. If bitmap and
// count agree, records past the count were never acknowledged and their slots
// are free, so they go. If not, the bitmap's write was cut short, and every
// record stays: it may be the only copy for a slot that now reads as used.
func openIntake(sharesPath, slotsPath string) (_ *intake, err error) {
	in := &intake{shuffler: shuffler{random: mechanism.NewRandom()}}
	defer func() {
		if err != nil {
			in.closeFiles()
		}
	}()
	if in.slotsFile, err = os.OpenFile(slotsPath, os.O_RDWR, 0); err != nil {
		return nil, err
	}
	if in.header, err = readHeader(in.slotsFile); err != nil {
		return nil, fmt.Errorf("%s: %w", slotsPath, err)
	}
	var used int64
	if in.slots, used, err = readSlots(in.slotsFile); err != nil {
		return nil, err
	}
	if in.shares, err = os.OpenFile(sharesPath, os.O_RDWR|os.O_CREATE, 0o600); err != nil {
		return nil, err
	}
	info, err := in.shares.Stat()
	if err != nil {
		return nil, err
	}
	whole := info.Size() / int64(in.header.recordSize)
	if whole < used {
		return nil, fmt.Errorf("%s: %w: it has %d of %d acknowledged shares", sharesPath, errDamaged, whole, used)
	}
	if used != in.header.records {
		in.header.records = whole
	}
	if used > 0 {
		// A killed process may have left the bitmap in the page cache only, and
		// Duplicate must not be answered from what a power cut can still undo.
		if err := in.slotsFile.Sync(); err != nil {
			return nil, err
		}
	}
	return in, in.shares.Truncate(in.header.records * int64(in.header.recordSize))
}

// accept gives a verdict on each share that has none yet, and returns once
// those verdicts are true on disk. That goes for Duplicate too, which a client
// takes as an acknowledgement.
func (in *intake) accept(batch *wire.Batch, firstSlot uint64, verdicts []wire.Verdict) (stored int, err error) {
	in.mu.Lock()
	if in.closed || in.err != nil {
		defer in.mu.Unlock()
		return 0, cmp.Or(in.err, errClosed)
	}
	if need := len(verdicts) * in.header.recordSize; need > cap(in.pending)-len(in.pending) {
		in.pending = slices.Grow(in.pending, max(need, len(in.pending))) // doubling leaves the least garbage
	}
	for i := range verdicts {
		if verdicts[i] != 0 {
			continue
		}
		slot, id, piece := batch.Entry(i)
		if !in.slots.claim(firstSlot + uint64(slot)) {
			verdicts[i] = wire.Duplicate
			continue
		}
		in.pending = append(binary.BigEndian.AppendUint32(append(in.pending, id...), batch.Revision), piece...)
		verdicts[i] = wire.Stored
		stored++
	}
	covering := in.schedule()
	in.mu.Unlock()
	return stored, covering.wait()
}

// close commits what was accepted, and takes no more.
func (in *intake) close() {
	in.mu.Lock()
	in.closed = true
	last := in.schedule()
	in.mu.Unlock()
	_ = last.wait() // whoever sent those shares is told the error
	in.closeFiles()
}

func (in *intake) closeFiles() {
	_ = in.shares.Close() // safe on nil; whatever matters has been synced
	_ = in.slotsFile.Close()
}
