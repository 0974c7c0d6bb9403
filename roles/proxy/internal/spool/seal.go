package spool

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/protocol/wire"
	"privapprox/roles/durable"
)

// Seal turns every epoch that is due into a run. It returns when the next one
// is due, if before latest. One goroutine at a time may call it.
func (s *Spool) Seal(now, latest time.Time) (next time.Time, err error) {
	var due []*epoch
	s.mu.Lock()
	for _, e := range s.epochs {
		switch {
		case e.stage == sealed:
		case e.stage == sealing || !e.header.sealAt.After(now):
			e.stage = sealing
			due = append(due, e)
		case e.header.sealAt.Before(latest):
			latest = e.header.sealAt
		}
	}
	s.mu.Unlock()
	for _, e := range due {
		err = errors.Join(err, s.seal(e))
	}
	return latest, err
}

// seal sorts an epoch's shares by message ID, which erases the order in which
// they came, and deletes the slots.
func (s *Spool) seal(e *epoch) error {
	h := e.header // only this goroutine changes it
	s.endIntake(h.Key)
	records, err := os.ReadFile(s.path(h.Key, sharesSuffix))
	if errors.Is(err, fs.ErrNotExist) {
		s.lost(err)
	} else if err != nil {
		return err
	}
	records = share.Sort(records[:len(records)-len(records)%h.recordSize], h.recordSize)
	h.records = int64(len(records) / h.recordSize)

	// On a full disk the run is delivered from memory, which then frees the space.
	memory := records
	if err = durable.Replace(s.path(h.Key, runSuffix), h.bytes(), records); err == nil {
		memory = nil
		err = s.remove(h.Key, slotsSuffix, sharesSuffix)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	e.header = h
	e.stage = sealed
	e.memory = memory
	s.grow(e, epochOverhead+int64(len(records))-e.size)
	return err
}

// endIntake returns an epoch, if it is held, once all that it accepted is on disk.
func (s *Spool) endIntake(key Key) *epoch {
	s.mu.Lock()
	e := s.epochs[key]
	var in *intake
	if e != nil {
		in = e.intake
		e.intake = nil
		e.stage = sealing
	}
	s.mu.Unlock()
	if in != nil {
		in.close()
	}
	return e
}

func (s *Spool) remove(key Key, suffixes ...string) (err error) {
	for _, suffix := range suffixes {
		if failure := os.Remove(s.path(key, suffix)); !errors.Is(failure, fs.ErrNotExist) {
			err = errors.Join(err, failure)
		}
	}
	return err
}

// Oldest returns the oldest epoch held of each query, sealed or not.
func (s *Spool) Oldest() map[query.ID]query.Epoch {
	s.mu.Lock()
	defer s.mu.Unlock()
	oldest := make(map[query.ID]query.Epoch)
	for key := range s.epochs {
		if epoch, ok := oldest[key.Query]; !ok || key.Epoch < epoch {
			oldest[key.Query] = key.Epoch
		}
	}
	return oldest
}

// Next returns the epoch after those that have been delivered since Open.
func (s *Spool) Next(id query.ID) (query.Epoch, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	next, ok := s.next[id]
	return next, ok
}

// Forget drops what is remembered of the queries that are not wanted.
func (s *Spool) Forget(wanted func(query.ID) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id := range s.next {
		if !wanted(id) {
			delete(s.next, id)
		}
	}
}

// ErrNotSealed is Deliver's error for an epoch that Seal has yet to reach.
var ErrNotSealed = errors.New("the epoch is not sealed yet")

// Deliver hands an epoch's run to send, an empty one if no share came, and
// deletes it if send succeeds. send returns the next epoch to deliver. One
// goroutine at a time may call it.
func (s *Spool) Deliver(key Key, send func(wire.RunHeader, io.Reader) (query.Epoch, error)) error {
	s.mu.Lock()
	held := s.epochs[key]
	if held == nil {
		// No share may slip in while the aggregator is being told that there are none.
		s.epochs[key] = &epoch{header: header{Key: key}, stage: sealed}
	}
	e := *s.epochs[key]
	s.mu.Unlock()
	if e.stage != sealed {
		return ErrNotSealed
	}

	next, err := s.send(e, send)
	if err == nil && held != nil {
		err = s.remove(key, slotsSuffix, sharesSuffix, runSuffix)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil {
		s.next[key.Query] = max(next, key.Epoch+1)
	}
	if err == nil || held == nil {
		s.used.Add(-e.size)
		delete(s.epochs, key)
	}
	return err
}

func (s *Spool) send(e epoch, send func(wire.RunHeader, io.Reader) (query.Epoch, error)) (query.Epoch, error) {
	h := wire.RunHeader{Query: e.header.Query, Epoch: e.header.Epoch, RecordSize: e.header.recordSize, Records: e.header.records}
	if e.memory != nil || h.Records == 0 {
		return send(h, bytes.NewReader(e.memory))
	}
	path := s.path(e.header.Key, runSuffix)
	if info, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() < headerSize+h.Records*int64(h.RecordSize) {
		// Trying again cannot mend it, and would hold up every later run.
		s.lost(fmt.Errorf("%s: %w: it does not hold its %d shares", path, errDamaged, h.Records))
		h.Records = 0
		return send(h, bytes.NewReader(nil))
	}
	file, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	return send(h, io.NewSectionReader(file, headerSize, h.Records*int64(h.RecordSize)))
}
