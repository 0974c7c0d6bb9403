package sums

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/summed"
	"privapprox/roles/durable"
	"privapprox/roles/proxy/internal/spool"
)

var errTooMuchExcess = errors.New("the partner's lists exceed this proxy's own by over a sixteenth of max_disk")

// Exchange is a sealed batch whose lists may still be swapped.
type Exchange struct {
	Header summed.Header
	// Entries is the length of this proxy's list.
	Entries int64
	// Until is the exchange deadline.
	Until time.Time

	store *Store
	epoch *epoch
	batch *batch
	found time.Time
}

// exchange is called with the lock held.
func (s *Store) exchange(e *epoch, b *batch, now time.Time) (_ Exchange, open bool) {
	return Exchange{b.header, b.Reports, e.ExchangeAt, s, e, b, now}, e.Sealed && !e.over && b.Reports > 0 && now.Before(e.ExchangeAt)
}

// Partners returns the other proxy of each batch whose exchange deadline is yet to come.
func (s *Store) Partners() (partners []peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range s.epochs {
		for _, b := range e.Batches {
			if partner := b.partner(); !e.over && !slices.Contains(partners, partner) {
				partners = append(partners, partner)
			}
		}
	}
	return partners
}

// Wanted returns the exchanges that this proxy has yet to make with a partner of a higher peer ID.
func (s *Store) Wanted(partner peer.ID, now time.Time) (wanted []Exchange) {
	epochs := s.held()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range epochs {
		for _, b := range e.Batches {
			if x, open := s.exchange(e, b, now); open && !b.heard && b.Pair[summed.Second] == partner {
				wanted = append(wanted, x)
			}
		}
	}
	return wanted
}

// Find returns a batch's exchange, if it is open. It waits for a seal that is due.
func (s *Store) Find(h summed.Header, now time.Time) (_ Exchange, open bool) {
	s.mu.Lock()
	e := s.epochs[spool.Key{Query: h.Query, Epoch: h.Epoch}]
	s.mu.Unlock()
	if e == nil || now.Before(e.SealAt) {
		return Exchange{}, false
	}
	_ = s.seal(e, now) // Advance meets the same error, and reports it
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, b := range e.Batches {
		if b.header == h {
			return s.exchange(e, b, now)
		}
	}
	return Exchange{}, false
}

// List opens this proxy's list, which is the same bytes every time.
func (x Exchange) List() (*os.File, error) { return os.Open(x.batch.path + listSuffix) }

// CheckLength fails for a partner's list that is out of all proportion. An honest
// one is longer than this proxy's own if this proxy was down for a while.
func (x Exchange) CheckLength(entries int64) error {
	most := x.Entries + x.store.mostExcess()/int64(x.batch.mechanism.EntrySize())
	if entries < 1 || entries > most {
		return fmt.Errorf("a list of %d reports is outside the 1 to %d that max_disk allows", entries, most)
	}
	return nil
}

// Hear reads the partner's list. It stores the first that arrives whole, and ignores any other.
func (x Exchange) Hear(list io.Reader, entries int64) error {
	if err := x.CheckLength(entries); err != nil {
		return err
	}
	s, entrySize := x.store, int64(x.batch.mechanism.EntrySize())
	s.mu.Lock()
	heard := x.batch.heard
	s.mu.Unlock()
	if heard {
		_, err := io.CopyN(io.Discard, list, entries*entrySize)
		return err
	}
	excess := max(entries-x.Entries, 0) * entrySize
	for _, e := range s.held() {
		s.reclaim(e, x.found)
	}
	if err := s.reserveExcess(x.batch.partner(), excess); err != nil {
		return err
	}
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.freeExcess(x.batch.partner(), excess)
	}()
	draft, err := durable.NewDraft(s.folder)
	if err != nil {
		return err
	}
	defer draft.Discard()
	if _, err := io.CopyN(draft, list, entries*entrySize); err != nil {
		return err
	}
	if err := draft.Sync(); err != nil { // the slow part of Commit, without the lock
		return err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case x.batch.heard:
		return nil
	case x.epoch.ending:
		return errors.New("the exchange deadline has passed")
	}
	if err := draft.Commit(x.batch.path + partnerSuffix); err != nil {
		return err
	}
	x.batch.heard = true
	x.batch.excess = excess
	excess = 0
	return nil
}

// mostExcess is how many bytes one partner's lists may together take beyond this proxy's own.
func (s *Store) mostExcess() int64 { return s.spool.Limit() / 16 }

func (s *Store) reserveExcess(partner peer.ID, bytes int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if bytes > 0 && s.excess[partner]+bytes > s.mostExcess() {
		return errTooMuchExcess
	}
	if err := s.spool.Reserve(bytes); err != nil {
		return err
	}
	s.excess[partner] += bytes
	return nil
}

// freeExcess is called with the lock held, as is dropExcess.
func (s *Store) freeExcess(partner peer.ID, bytes int64) {
	s.excess[partner] -= bytes
	s.spool.Count(-bytes)
}

func (s *Store) dropExcess(b *batch) {
	s.freeExcess(b.partner(), b.excess)
	b.excess = 0
}

// reclaim frees the room of the lists that Sum has deleted. If Sum did so
// itself, a partner could time it by offering another list.
func (s *Store) reclaim(e *epoch, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, b := range e.Batches {
		if b.summed && !e.busy(now) {
			s.dropExcess(b)
		}
	}
}
