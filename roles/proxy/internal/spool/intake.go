package spool

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/wire"
)

// intake is an epoch that is still taking shares. It has two files: the
// shares, as bare records one after another, and the bitmap of used slots.
// Nothing marks where one client's records end and the next one's begin.
type intake struct {
	shares, slotsFile *os.File
	random            *mechanism.Random

	mu        sync.Mutex
	committed sync.Cond
	header    header // its count of records is of those on disk
	slots     slots
	pending   []byte // records for the next commit
	spare     []byte
	accepted  int64 // records on disk, being written or pending
	writing   bool
	closed    bool
	err       error // once set, memory and disk may differ
}

var errClosed = errors.New("the epoch takes no more shares")

// openIntake opens an epoch's files as a crash may have left them.
//
// A commit writes the records, then the bitmap with their count. If bitmap and
// count agree, records past the count were never acknowledged and their slots
// are free, so they go. If not, the bitmap's write was cut short, and every
// record stays: it may be the only copy for a slot that now reads as used.
func openIntake(sharesPath, slotsPath string) (_ *intake, err error) {
	in := &intake{random: mechanism.NewRandom()}
	in.committed.L = &in.mu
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
	in.accepted = in.header.records
	return in, in.shares.Truncate(in.header.records * int64(in.header.recordSize))
}

// accept gives a verdict on each share that has none yet, and returns once
// those verdicts are true on disk. That goes for Duplicate too, which a client
// takes as an acknowledgement.
func (in *intake) accept(batch *wire.Batch, firstSlot uint64, verdicts []wire.Verdict) (stored int, err error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.closed {
		return 0, errClosed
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
	in.accepted += int64(stored)
	return stored, in.await(in.accepted)
}

// await returns when that many records are on disk. The first goroutine to
// find no commit under way makes one for all that are waiting.
func (in *intake) await(records int64) error {
	for in.header.records < records {
		switch {
		case in.err != nil:
			return in.err
		case in.writing:
			in.committed.Wait()
		default:
			in.commit()
		}
	}
	return nil
}

// commit is called with the lock held, and releases it while it writes.
func (in *intake) commit() {
	group, pages, next := in.pending, in.slots.changes(), in.header
	offset := next.records * int64(next.recordSize)
	next.records = in.accepted
	in.pending, in.writing = in.spare[:0], true
	in.mu.Unlock()

	err := in.write(group, offset, pages, next)

	in.mu.Lock()
	in.spare, in.writing, in.err = group, false, err
	if err == nil {
		in.header = next
	}
	in.committed.Broadcast()
}

func (in *intake) write(group []byte, offset int64, pages []changedPage, next header) error {
	// A gateway sends in order of slot, which would pair the two files by position.
	size := next.recordSize
	swap := make([]byte, size)
	in.random.Shuffle(len(group)/size, func(i, j int) {
		a, b := group[i*size:][:size], group[j*size:][:size]
		copy(swap, a)
		copy(a, b)
		copy(b, swap)
	})
	if _, err := in.shares.WriteAt(group, offset); err != nil {
		return err
	}
	if err := in.shares.Sync(); err != nil {
		return err
	}
	if err := writePages(in.slotsFile, pages); err != nil {
		return err
	}
	if _, err := in.slotsFile.WriteAt(next.bytes(), 0); err != nil {
		return err
	}
	return in.slotsFile.Sync()
}

// close commits what was accepted, and takes no more.
func (in *intake) close() {
	in.mu.Lock()
	defer in.mu.Unlock()
	if !in.closed {
		in.closed = true
		_ = in.await(in.accepted) // whoever sent those shares is told the error
		in.closeFiles()
	}
}

func (in *intake) closeFiles() {
	_ = in.shares.Close() // safe on nil; whatever matters has been synced
	_ = in.slotsFile.Close()
}
