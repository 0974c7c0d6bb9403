package sums

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"runtime"
	"slices"
	"sync"
	"time"

	"privapprox/protocol/share"
	"privapprox/protocol/summed"
	"privapprox/roles/durable"
)

const (
	// RetryAfter is the wait after the disk has failed. It is also the step by
	// which a release slips if its sum is late, so that the delay says little.
	RetryAfter = time.Second
	// jobBytes is how much one core prepares at a time.
	jobBytes = 512 << 10
	// shareAt is where the share begins in a record of the spool, after its ID and its batch's index.
	shareAt = summed.IDSize + 4
)

// Advance seals every epoch that is due, and ends those past their exchange deadline.
// It returns when the next seal, deadline or release is, if before latest.
func (s *Store) Advance(now, latest time.Time) (next time.Time, err error) {
	for _, e := range s.held() {
		var failure error
		done := true
		s.reclaim(e, now)
		if !now.Before(e.SealAt) {
			failure = s.seal(e, now)
		}
		if !now.Before(e.ExchangeAt) {
			var endFailure error
			done, endFailure = s.end(e, now)
			failure = errors.Join(failure, endFailure)
		}
		if failure != nil {
			err = errors.Join(err, failure)
			latest = earliest(latest, now.Add(RetryAfter))
		} else if !done {
			latest = earliest(latest, e.step(now.Add(time.Nanosecond)))
		}
		for _, at := range []time.Time{e.SealAt, e.ExchangeAt, e.ReleaseAt} {
			if now.Before(at) {
				latest = earliest(latest, at)
			}
		}
	}
	return latest, err
}

func earliest(a, b time.Time) time.Time {
	return slices.MinFunc([]time.Time{a, b}, time.Time.Compare)
}

// seal returns once an epoch is sealed, by this call or another.
func (s *Store) seal(e *epoch, now time.Time) error {
	e.sealing.Lock()
	defer e.sealing.Unlock()
	s.mu.Lock()
	e.closed = true
	file := e.epochFile
	over := e.over
	s.mu.Unlock()
	if file.Sealed || over {
		return nil
	}
	e.writers.Wait()
	err := s.spool.Read(e.key, func(records *io.SectionReader) error {
		indexes, err := index(records, share.RecordSize(e.Width), len(file.Batches))
		for i, places := range indexes {
			s.mu.Lock()
			file.Batches[i].Reports = int64(len(places))
			s.mu.Unlock()
			if err == nil && len(places) > 0 && now.Before(e.ExchangeAt) { // later, only the count is of use
				err = s.prepare(file.Batches[i], records, places)
			}
		}
		return err
	})
	if err := errors.Join(err, s.marks.add(e.key.Query, e.span)); err != nil {
		return err
	}
	file.Sealed = true
	if err := file.write(e.path); err != nil {
		return err
	}
	s.mu.Lock()
	e.Sealed = true
	s.mu.Unlock()
	return s.spool.Drop(e.key)
}

// place is all that a seal keeps in memory of a report.
type place struct {
	id     [summed.IDSize]byte
	offset int64 // of its record
}

// index returns where each batch's reports are, in order of ID.
func index(records *io.SectionReader, size, batches int) ([][]place, error) {
	indexes := make([][]place, batches)
	reader := bufio.NewReaderSize(records, jobBytes)
	record, other := make([]byte, size), make([]byte, size)
	for offset := int64(0); offset+int64(size) <= records.Size(); offset += int64(size) {
		if _, err := io.ReadFull(reader, record); err != nil {
			return nil, err
		}
		if i := binary.BigEndian.Uint32(record[summed.IDSize:]); i < uint32(batches) {
			indexes[i] = append(indexes[i], place{[summed.IDSize]byte(record), offset})
		}
	}
	// A crash in a commit can leave a report whose retry is stored too. It counts once.
	same := func(a, b place) bool {
		if a.id != b.id {
			return false
		}
		_, first := records.ReadAt(record, a.offset)
		_, second := records.ReadAt(other, b.offset)
		return first == nil && second == nil && bytes.Equal(record, other)
	}
	for i, places := range indexes {
		slices.SortFunc(places, func(a, b place) int { return bytes.Compare(a.id[:], b.id[:]) })
		indexes[i] = slices.CompactFunc(places, same)
	}
	return indexes, nil
}

// prepare writes a batch's prepared reports and its list.
func (s *Store) prepare(b *batch, records io.ReaderAt, places []place) error {
	verifiers, err := s.verifiers(b)
	if err != nil {
		return err
	}
	prepared, err := durable.NewDraft(s.folder)
	if err != nil {
		return err
	}
	defer prepared.Discard()
	list, err := durable.NewDraft(s.folder)
	if err != nil {
		return err
	}
	defer list.Discard()

	failures := make([]error, len(verifiers))
	var jobs []func()
	for n, v := range verifiers {
		from, to := n*len(places)/len(verifiers), (n+1)*len(places)/len(verifiers)
		jobs = append(jobs, func() {
			failures[n] = b.preparePart(v, records, places[from:to],
				io.NewOffsetWriter(prepared, int64(from)*int64(b.mechanism.PreparedSize())),
				io.NewOffsetWriter(list, int64(from)*int64(b.mechanism.EntrySize())))
		})
	}
	inParallel(jobs)
	if err := errors.Join(failures...); err != nil {
		return err
	}
	return errors.Join(prepared.Commit(b.path+preparedSuffix), list.Commit(b.path+listSuffix))
}

func (b *batch) preparePart(v *summed.Verifier, records io.ReaderAt, places []place, prepared, list io.Writer) error {
	piece := make([]byte, b.mechanism.ShareSize(b.side))
	var whole, entries []byte
	for part := range slices.Chunk(places, max(jobBytes/b.mechanism.PreparedSize(), 1)) {
		whole, entries = whole[:0], entries[:0]
		for _, at := range part {
			if _, err := records.ReadAt(piece, at.offset+int64(shareAt)); err != nil {
				return err
			}
			start := len(whole)
			whole = v.Prepare(whole, at.id, piece)
			entries = append(entries, whole[start:][:b.mechanism.EntrySize()]...)
		}
		if _, err := prepared.Write(whole); err != nil {
			return err
		}
		if _, err := list.Write(entries); err != nil {
			return err
		}
	}
	return nil
}

// verifiers returns one for each core.
func (s *Store) verifiers(b *batch) (verifiers []*summed.Verifier, err error) {
	verifiers = make([]*summed.Verifier, runtime.GOMAXPROCS(0))
	for i := range verifiers {
		if verifiers[i], err = b.mechanism.Verifier(b.header, s.nodeKey); err != nil {
			return nil, err
		}
	}
	return verifiers, nil
}

func inParallel(jobs []func()) {
	var running sync.WaitGroup
	for _, job := range jobs {
		running.Go(job)
	}
	running.Wait()
}
