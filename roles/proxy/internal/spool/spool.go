// Package spool keeps a proxy's shares on disk, from their acknowledgement
// until the aggregator has them. It never learns who a client is.
//
// An epoch is open (NAME.shares and NAME.slots), then sealed (NAME.run), then gone.
package spool

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/protocol/wire"
	"privapprox/roles/durable"
	"privapprox/roles/internal/disk"
)

const (
	sharesSuffix = ".shares"
	slotsSuffix  = ".slots"
	runSuffix    = ".run"
	// epochOverhead is what an epoch's files take on disk, however few its shares.
	epochOverhead = 8 << 10
)

// The reasons for which Accept takes no share of a batch, beside a failing disk.
var (
	ErrSealed = errors.New("the epoch is sealed")
	ErrFull   = errors.New("the proxy has reached its disk cap")
)

// Spool is safe for concurrent use.
type Spool struct {
	folder string
	limit  int64
	used   *atomic.Int64 // bytes: every epoch's size, with a sibling's, and what is reserved
	lost   func(error)

	mu     sync.Mutex
	epochs map[Key]*epoch
	next   map[query.ID]query.Epoch // epochs before it have been delivered
}

// epoch is guarded by Spool.mu.
type epoch struct {
	header header
	size   int64
	intake *intake // nil once sealing has begun, and after a failed write
	stage  stage
	memory []byte // a run that could not be written; its open files remain
}

type stage int

const (
	open stage = iota
	sealing
	sealed
)

// Open reads a spool's folder, making it if need be. Damaged files are deleted,
// and each is reported through lost.
func Open(folder string, limit int64, lost func(error)) (*Spool, error) {
	return openFolder(folder, limit, new(atomic.Int64), lost)
}

func openFolder(folder string, limit int64, used *atomic.Int64, lost func(error)) (*Spool, error) {
	s := &Spool{folder: folder, limit: limit, used: used, lost: lost}
	s.epochs = make(map[Key]*epoch)
	s.next = make(map[query.ID]query.Epoch)
	if err := errors.Join(durable.MakeFolder(folder), durable.Sweep(folder)); err != nil {
		return nil, err
	}
	// Runs first: a crash while sealing leaves a whole run beside the open files.
	for _, suffix := range []string{runSuffix, slotsSuffix, sharesSuffix} {
		files, err := os.ReadDir(folder)
		if err != nil {
			return nil, err
		}
		for _, file := range files {
			if filepath.Ext(file.Name()) != suffix {
				continue
			}
			path := filepath.Join(folder, file.Name())
			err := s.recover(path)
			if errors.Is(err, errDamaged) {
				lost(fmt.Errorf("%s: %w", path, err))
				err = os.Remove(path)
			}
			if err != nil {
				return nil, fmt.Errorf("%s: %w", path, err)
			}
		}
	}
	return s, nil
}

func (s *Spool) recover(path string) error {
	if filepath.Ext(path) == sharesSuffix {
		// Without its header it cannot be read; a finished seal or a damaged slots file left it.
		if _, err := os.Stat(path[:len(path)-len(sharesSuffix)] + slotsSuffix); errors.Is(err, fs.ErrNotExist) {
			return os.Remove(path)
		}
		return nil
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	h, err := readHeader(file)
	if err != nil {
		return err
	}
	if s.epochs[h.Key] != nil {
		return os.Remove(path)
	}
	e := &epoch{header: h, size: epochOverhead + h.records*int64(h.recordSize)}
	if filepath.Ext(path) == runSuffix {
		info, err := file.Stat()
		if err != nil {
			return err
		}
		if info.Size() != headerSize+h.records*int64(h.recordSize) {
			return fmt.Errorf("%w: it does not hold its %d shares", errDamaged, h.records)
		}
		e.stage = sealed
	}
	s.epochs[h.Key] = e
	s.used.Add(e.size)
	return nil
}

func (s *Spool) path(key Key, suffix string) string {
	return filepath.Join(s.folder, fmt.Sprintf("%s_%d%s", key.Query, key.Epoch, suffix))
}

// Accept fills in Stored or Duplicate for each share whose verdict is still
// zero. If it returns an error, none of those verdicts may be sent.
func (s *Spool) Accept(batch *wire.Batch, firstSlot uint64, sealAt time.Time, verdicts []wire.Verdict) error {
	h := header{Key: Key{batch.Query, batch.Epoch}, recordSize: share.RecordSize(batch.ShareSize), sealAt: sealAt}
	e, in, err := s.reserve(h, int64(len(verdicts)*h.recordSize))
	if err != nil {
		return err
	}
	stored, err := in.accept(batch, firstSlot, verdicts)
	if err != nil {
		in.close()
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		stored = 0
		if e.intake == in {
			e.intake = nil // the next batch starts again from what is on disk
		}
	}
	if e.stage != sealed {
		s.grow(e, int64((stored-len(verdicts))*h.recordSize))
	}
	if errors.Is(err, errClosed) && e.stage != open {
		return ErrSealed
	}
	return err
}

// reserve makes room in an epoch, opening it if this is its first batch.
func (s *Spool) reserve(h header, size int64) (*epoch, *intake, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.epochs[h.Key]
	next, delivering := s.next[h.Query]
	switch {
	case e != nil && e.stage != open, e == nil && delivering && h.Epoch < next:
		return nil, nil, ErrSealed
	case s.used.Load()+size+epochOverhead > s.limit:
		return nil, nil, ErrFull
	case e != nil && e.header.recordSize != h.recordSize:
		return nil, nil, errors.New("the epoch holds shares of another size")
	}
	if e == nil {
		// The shares file comes first, so that one sync of the folder covers both.
		if err := os.WriteFile(s.path(h.Key, sharesSuffix), nil, 0o600); err != nil {
			return nil, nil, err
		}
		if err := durable.Replace(s.path(h.Key, slotsSuffix), h.bytes()); err != nil {
			return nil, nil, err
		}
		e = &epoch{header: h}
		s.epochs[h.Key] = e
		s.grow(e, epochOverhead)
	}
	if e.intake != nil {
		// Writes to a deleted file succeed, and must not be acknowledged.
		if _, err := os.Stat(e.intake.shares.Name()); err != nil {
			return nil, nil, err
		}
	} else {
		in, err := openIntake(s.path(h.Key, sharesSuffix), s.path(h.Key, slotsSuffix))
		if err != nil {
			return nil, nil, err
		}
		e.intake = in
	}
	s.grow(e, size)
	return e, e.intake, nil
}

func (s *Spool) grow(e *epoch, bytes int64) {
	e.size += bytes
	s.used.Add(bytes)
}

// Check fails if the spool's folder is gone, read-only or full.
func (s *Spool) Check() error { return disk.Check(s.folder) }

// Probe fails unless the cap and the disk have room for a batch of some size.
func (s *Spool) Probe(bytes int64) error {
	if s.Usage().Bytes+bytes+epochOverhead > s.limit {
		return ErrFull
	}
	return disk.Probe(s.folder, bytes)
}

// Usage is what a spool holds.
type Usage struct {
	Bytes                  int64
	OpenEpochs, SealedRuns int
}

// Usage returns what the spool holds.
func (s *Spool) Usage() Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	usage := Usage{Bytes: s.used.Load()}
	for _, e := range s.epochs {
		if e.stage == sealed {
			usage.SealedRuns++
		} else {
			usage.OpenEpochs++
		}
	}
	return usage
}

// Close closes every file. No other call may be under way, or follow.
func (s *Spool) Close() {
	for _, e := range s.epochs {
		if e.intake != nil {
			e.intake.close()
		}
	}
}
