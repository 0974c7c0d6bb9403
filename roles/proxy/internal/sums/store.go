// Package sums keeps a proxy's summed reports on disk, from their acknowledgement
// until the aggregator has their noisy sums. It uses no network.
//
// An epoch's files start with its query and number, and a batch's go on with its index:
//
//	.epoch            the signed query and plans, the pairs and the deadlines
//	.shares, .slots   the spool's, until the seal
//	.prepared         from the seal until the batch is summed: the secret shares
//	.list             from the seal until the exchange deadline: what the partner gets
//	.partner          the first list that the partner sent, until the batch is summed
//	.half             the noisy sum, until the aggregator has it
//
// A report is in one released sum at most, by three rules. The slots' bitmap is
// one for all of an epoch's batches. An epoch is marked before it is sealed, and
// a marked epoch never opens again. And no sum leaves until the deletion of
// every share of its epoch is on disk.
package sums

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/query"
	"privapprox/roles/proxy/internal/spool"
)

const (
	epochSuffix    = ".epoch"
	preparedSuffix = ".prepared"
	listSuffix     = ".list"
	partnerSuffix  = ".partner"
	halfSuffix     = ".half"
)

// Store is safe for concurrent use.
type Store struct {
	// Opened, if set before the first Accept, is called for each new batch. It must not block.
	Opened func()

	folder  string
	nodeKey crypto.PrivKey
	self    peer.ID
	spool   *spool.Spool
	marks   *marks
	lost    func(error)

	mu     sync.Mutex
	epochs map[spool.Key]*epoch
	next   map[query.ID]query.Epoch // epochs before it have been delivered
	excess map[peer.ID]int64        // each partner's, over all batches and lists under way
}

// Open reads a store's folder, making it if need be. It shares the disk cap of
// another spool. Damaged files are deleted, and each is reported through lost.
func Open(folder string, nodeKey crypto.PrivKey, beside *spool.Spool, lost func(error)) (_ *Store, err error) {
	s := &Store{folder: folder, nodeKey: nodeKey, lost: lost}
	s.epochs = make(map[spool.Key]*epoch)
	s.next = make(map[query.ID]query.Epoch)
	s.excess = make(map[peer.ID]int64)
	if s.self, err = peer.IDFromPrivateKey(nodeKey); err != nil {
		return nil, err
	}
	if s.spool, err = beside.Sibling(folder); err != nil {
		return nil, err
	}
	if s.marks, err = readMarks(filepath.Join(folder, "sealed.json"), lost); err != nil {
		return nil, err
	}
	return s, s.recover()
}

// recover reads the epochs, and deletes every file that none of them needs.
func (s *Store) recover() error {
	files, err := os.ReadDir(s.folder)
	if err != nil {
		return err
	}
	held := s.spool.Held()
	needed := make(map[string]bool)
	for _, file := range files {
		path := filepath.Join(s.folder, file.Name())
		if !strings.HasSuffix(path, epochSuffix) {
			continue
		}
		e, err := s.readEpoch(path)
		if errors.Is(err, errDamaged) {
			s.lost(fmt.Errorf("%s: %w", path, err))
			continue
		} else if err != nil {
			return err
		}
		s.epochs[e.key] = e
		needed[path] = true
		if err := s.recoverBatches(e, held[e.key], needed); err != nil {
			return err
		}
	}
	for key := range held {
		if e := s.epochs[key]; e == nil || e.Sealed {
			err = errors.Join(err, s.spool.Drop(key))
		}
	}
	own := []string{epochSuffix, preparedSuffix, listSuffix, partnerSuffix, halfSuffix}
	for _, file := range files {
		if path := filepath.Join(s.folder, file.Name()); !needed[path] && slices.Contains(own, filepath.Ext(path)) {
			err = errors.Join(err, remove(path))
		}
	}
	return err
}

func (s *Store) recoverBatches(e *epoch, spooled int64, needed map[string]bool) error {
	e.closed = e.Sealed
	for _, b := range e.Batches {
		e.reserved += batchOverhead
		if !e.Sealed {
			e.reserved += spooled * b.footprint()
			spooled = 0
			continue
		}
		e.reserved += b.Reports * b.footprint()
		record, err := os.ReadFile(b.path + halfSuffix)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		b.summed = err == nil
		if len(record) == b.mechanism.RecordSize() {
			b.record = record
		} else if b.summed {
			s.lost(fmt.Errorf("%s: %w", b.path+halfSuffix, errDamaged))
		}
		list, err := os.Stat(b.path + partnerSuffix)
		b.heard = b.summed || err == nil
		if b.heard && !b.summed {
			b.excess = max(list.Size()-b.Reports*int64(b.mechanism.EntrySize()), 0)
			s.excess[b.partner()] += b.excess
			s.spool.Count(b.excess)
		}
		needed[b.path+listSuffix] = true
		needed[b.path+halfSuffix] = true
		needed[b.path+preparedSuffix] = !b.summed
		needed[b.path+partnerSuffix] = !b.summed
	}
	s.spool.Count(e.reserved)
	return nil
}

func remove(paths ...string) (err error) {
	for _, path := range paths {
		if failure := os.Remove(path); !errors.Is(failure, fs.ErrNotExist) {
			err = errors.Join(err, failure)
		}
	}
	return err
}

// held returns the epochs, in order of their seal.
func (s *Store) held() []*epoch {
	s.mu.Lock()
	defer s.mu.Unlock()
	epochs := make([]*epoch, 0, len(s.epochs))
	for _, e := range s.epochs {
		epochs = append(epochs, e)
	}
	slices.SortFunc(epochs, func(a, b *epoch) int { return a.SealAt.Compare(b.SealAt) })
	return epochs
}

// Check fails if the store's folder is gone, read-only or full.
func (s *Store) Check() error { return s.spool.Check() }

// Close closes every file. No other call may be under way, or follow.
func (s *Store) Close() { s.spool.Close() }
