package sums

import (
	"errors"
	"math"
	"slices"

	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/protocol/wire"
	"privapprox/roles/proxy/internal/spool"
)

const (
	// maxBatches bounds an epoch's plans times its pairs.
	maxBatches = 256
	// maxWidth is the longest share that a frame can hold.
	maxWidth = math.MaxUint16
)

// ErrNoPlace is Accept's error for a batch that its epoch cannot hold beside the others.
var ErrNoPlace = errors.New("the epoch has too many batches, or shorter shares")

// Accept is spool.Accept for reports under a plan of q. A slot has one report an
// epoch, whatever the plan or the pair. Only an epoch's first call sets its terms.
func (s *Store) Accept(r *wire.Reports, q *query.Signed, p *plan.Signed, terms Terms, firstSlot uint64, verdicts []wire.Verdict) error {
	e, index, each, err := s.reserve(r, q, p, terms)
	if err != nil {
		return err
	}
	defer e.writers.Done()

	// In the spool, the batch's index takes the place of the revision.
	padded := wire.Batch{Header: share.Header{Query: q.ID, Epoch: e.Epoch, Revision: uint32(index)}, ShareSize: e.Width}
	piece := make([]byte, e.Width)
	for i := range r.Batch.Len() {
		slot, id, sent := r.Batch.Entry(i)
		copy(piece, sent)
		padded.Add(slot, id, piece)
	}
	err = s.spool.Accept(&padded, firstSlot, e.SealAt, verdicts)

	var unused int64
	for _, verdict := range verdicts {
		if err != nil || verdict != wire.Stored {
			unused += each
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	e.reserved -= unused
	s.spool.Count(-unused)
	return err
}

// reserve finds the reports' batch, or stores a new one. It sets aside each bytes
// a report, so that what is acknowledged has room to be summed.
func (s *Store) reserve(r *wire.Reports, q *query.Signed, p *plan.Signed, terms Terms) (_ *epoch, index int, each int64, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.epochs[spool.Key{Query: q.ID, Epoch: r.Batch.Epoch}]
	if e == nil {
		e = s.newEpoch(q, r.Batch.Epoch, terms)
		e.closed = s.marks.covers(q.ID, e.span.To)
	}
	if e.closed {
		return nil, 0, 0, spool.ErrSealed
	}
	header := r.Header()
	index = slices.IndexFunc(e.Batches, func(b *batch) bool { return b.header == header })
	if index < 0 {
		index = len(e.Batches)
		if err := s.addBatch(e, r, p); err != nil {
			return nil, 0, 0, err
		}
	}
	each = e.Batches[index].footprint()
	if err := s.spool.Reserve(each * int64(r.Batch.Len())); err != nil {
		return nil, 0, 0, err
	}
	e.reserved += each * int64(r.Batch.Len())
	e.writers.Add(1)
	return e, index, each, nil
}

func (s *Store) addBatch(e *epoch, r *wire.Reports, p *plan.Signed) error {
	b, err := s.newBatch(e, p, r.Pair)
	switch {
	case err != nil:
		return err
	case b.header != r.Header() || len(e.Batches) >= maxBatches || b.mechanism.ShareSize(b.side) > e.Width:
		return ErrNoPlace
	}
	if err := s.spool.Reserve(batchOverhead); err != nil {
		return err
	}
	file := e.epochFile
	file.Batches = append(slices.Clip(file.Batches), b)
	if err := file.write(e.path); err != nil {
		s.spool.Count(-batchOverhead)
		return err
	}
	e.Batches = file.Batches
	e.reserved += batchOverhead
	s.epochs[e.key] = e
	if s.Opened != nil {
		s.Opened()
	}
	return nil
}
