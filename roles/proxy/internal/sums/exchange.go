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
}

// exchange is called with the lock held.
func (s *Store) exchange(e *epoch, b *batch, now time.Time) (_ Exchange, open bool) {
	return Exchange{b.header, b.Reports, e.ExchangeAt, s, e, b}, e.Sealed && !e.over && b.Reports > 0 && now.Before(e.ExchangeAt)
}

// Partners returns the other proxy of each batch whose exchange deadline is yet to come.
func (s *Store) Partners() (partners []peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range s.epochs {
		for _, b := range e.Batches {
			if partner := b.Pair[1-b.side]; !e.over && !slices.Contains(partners, partner) {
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
	most := max(4*x.Entries, x.store.spool.Limit()/16/int64(x.batch.mechanism.EntrySize()))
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
	if err := s.spool.Reserve(excess); err != nil {
		return err
	}
	defer func() { s.spool.Count(-excess) }()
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
	x.epoch.reserved += excess
	excess = 0
	return nil
}
