package sums

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io"
	"maps"
	"os"
	"slices"
	"time"

	"privapprox/protocol/query"
	"privapprox/protocol/summed"
	"privapprox/protocol/wire"
	"privapprox/roles/durable"
	"privapprox/roles/proxy/internal/spool"
)

// Sum makes the half of every batch that has its partner's list. One goroutine
// at a time may call it, and that one must do nothing that a peer can time: how
// long a sum takes depends on its noise.
func (s *Store) Sum(now func() time.Time) (err error) {
	for _, e := range s.held() {
		s.mu.Lock()
		ready := e.ready(now())
		e.summing = len(ready) > 0
		s.mu.Unlock()
		if len(ready) == 0 {
			continue
		}
		for _, b := range ready {
			err = errors.Join(err, s.sum(b, e.MinBatch))
		}
		s.mu.Lock()
		e.summing = false
		e.idleAt = e.step(now())
		s.mu.Unlock()
	}
	return err
}

// step rounds a time up to ReleaseAt + k·RetryAfter, for a whole k.
func (e *epoch) step(t time.Time) time.Time {
	over := t.Sub(e.ReleaseAt) % RetryAfter
	if over > 0 {
		over -= RetryAfter
	}
	return t.Add(-over)
}

// busy holds from the start of a sum until the step after its end. Whatever a
// peer can see waits for that, however often the peer has the proxy look.
func (e *epoch) busy(now time.Time) bool { return e.summing || now.Before(e.idleAt) }

// ready returns the batches that wait to be summed. None does from the release time on.
func (e *epoch) ready(now time.Time) []*batch {
	if e.ending || !now.Before(e.ReleaseAt) {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(e.Batches), func(b *batch) bool { return !b.heard || b.summed })
}

// sum draws a batch's noise, once. If the half cannot be written it is sent from
// memory, and a crash loses it.
func (s *Store) sum(b *batch, minBatch int) error {
	half, err := s.release(b, minBatch)
	if err != nil && !errors.Is(err, summed.ErrBadList) {
		return err
	}
	if err != nil {
		half = b.unfinished()
	}
	record := b.mechanism.AppendRecord(nil, b.header, b.revision, half)
	s.mu.Lock()
	b.summed = true
	b.record = record
	s.mu.Unlock()
	return errors.Join(durable.Create(b.path+halfSuffix, record), remove(b.path+preparedSuffix, b.path+partnerSuffix))
}

func (s *Store) release(b *batch, minBatch int) (*summed.Half, error) {
	verifiers, err := s.verifiers(b)
	if err != nil {
		return nil, err
	}
	prepared, err := os.Open(b.path + preparedSuffix)
	if err != nil {
		return nil, err
	}
	defer prepared.Close()
	partners, err := os.Open(b.path + partnerSuffix)
	if err != nil {
		return nil, err
	}
	defer partners.Close()
	return summed.Release(verifiers, prepared, partners, minBatch, inParallel)
}

// unfinished is the half of a batch that had no usable list from the partner.
func (b *batch) unfinished() *summed.Half {
	return &summed.Half{IDs: sha256.Sum256(nil), Incomplete: b.Reports}
}

// end deletes all of an epoch but its halves, which may be sent only after that.
// While the epoch is busy it does nothing, and does not wait.
func (s *Store) end(e *epoch, now time.Time) (ended bool, _ error) {
	e.sealing.Lock()
	defer e.sealing.Unlock()
	s.mu.Lock()
	over := e.over
	e.ending = !e.busy(now) && len(e.ready(now)) == 0
	ending := e.ending
	s.mu.Unlock()
	if over || !ending {
		return over, nil
	}
	err := s.spool.Drop(e.key)
	for _, b := range e.Batches {
		err = errors.Join(err, remove(b.path+preparedSuffix, b.path+partnerSuffix, b.path+listSuffix))
	}
	if err := errors.Join(err, durable.SyncFolder(s.folder)); err != nil {
		return false, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	e.over = true
	for _, b := range e.Batches {
		s.dropExcess(b)
	}
	kept := int64(len(e.Batches)) * batchOverhead
	s.spool.Count(kept - e.reserved)
	e.reserved = kept
	return true, nil
}

// Oldest returns the oldest epoch held of each query.
func (s *Store) Oldest() map[query.ID]query.Epoch {
	oldest := make(map[query.ID]query.Epoch)
	for _, e := range s.held() {
		if epoch, ok := oldest[e.key.Query]; !ok || e.Epoch < epoch {
			oldest[e.key.Query] = e.Epoch
		}
	}
	return oldest
}

// Usage counts the epochs that are yet to be released, and the runs that are due.
func (s *Store) Usage(now time.Time) (open, due int) {
	for _, e := range s.held() {
		if now.Before(e.ReleaseAt) {
			open++
		} else {
			due++
		}
	}
	return open, due
}

// Next returns the epoch after those that have been delivered since Open.
func (s *Store) Next(id query.ID) (query.Epoch, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	next, ok := s.next[id]
	return next, ok
}

// Forget drops what Next remembers of the queries that are not wanted. Their marks stay.
func (s *Store) Forget(wanted func(query.ID) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.next, func(id query.ID, _ query.Epoch) bool { return !wanted(id) })
}

// Deliver is spool.Deliver for a run of halves. Before the epoch's release time
// it returns spool.ErrNotSealed.
func (s *Store) Deliver(key spool.Key, now time.Time, send func(wire.RunHeader, io.Reader) (query.Epoch, error)) error {
	header := wire.RunHeader{Query: key.Query, Epoch: key.Epoch}
	var records [][]byte
	s.mu.Lock()
	e := s.epochs[key]
	early := e != nil && (!e.over || now.Before(e.ReleaseAt))
	if e != nil && !early {
		records = e.records()
	}
	s.mu.Unlock()
	if early {
		return spool.ErrNotSealed
	}
	for _, record := range records {
		header.RecordSize = len(record)
		header.Records++
	}
	next, err := send(header, bytes.NewReader(slices.Concat(records...)))
	if err == nil && e != nil {
		err = s.delete(e)
	}
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.next[key.Query] = max(next, key.Epoch+1)
	return nil
}

// records returns an epoch's run.
func (e *epoch) records() (records [][]byte) {
	for _, b := range e.Batches {
		if b.record != nil {
			records = append(records, b.record)
		} else if b.Reports > 0 {
			records = append(records, b.mechanism.AppendRecord(nil, b.header, b.revision, b.unfinished()))
		}
	}
	slices.SortFunc(records, bytes.Compare)
	return records
}

// delete starts with the epoch's own file, so that a crash leaves a whole run or none.
func (s *Store) delete(e *epoch) error {
	if err := remove(e.path + epochSuffix); err != nil {
		return err
	}
	for _, b := range e.Batches {
		_ = remove(b.path + halfSuffix) // Open deletes what no epoch needs
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.spool.Count(-e.reserved)
	delete(s.epochs, e.key)
	return nil
}
