package sums

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/summed"
	"privapprox/roles/durable"
	"privapprox/roles/proxy/internal/spool"
)

const formatVersion = 1

var errDamaged = errors.New("the file is damaged")

// Terms are what an epoch's first report fixes. No later plan or manifest changes them.
type Terms struct {
	SealAt     time.Time `json:"seal_at"`
	ExchangeAt time.Time `json:"exchange_at"`
	ReleaseAt  time.Time `json:"release_at"`
	MinBatch   int       `json:"min_batch"`
	// Width is what every share is padded to, so that all batches fit one spool.
	Width int `json:"width"`
}

// epochFile is what an .epoch file holds.
type epochFile struct {
	Version int             `json:"version"`
	Query   protocol.Signed `json:"query"`
	Epoch   query.Epoch     `json:"epoch"`
	Terms
	// Batches only grows, since a report in the spool names its batch by index.
	Batches []*batch `json:"batches"`
	// Sealed is set once every list is on disk.
	Sealed bool `json:"sealed"`
}

// epoch is guarded by Store.mu, but for the fields that never change.
type epoch struct {
	epochFile
	key  spool.Key
	span span
	path string // without a suffix

	closed   bool           // it takes no more reports
	ending   bool           // it takes no more lists, and begins no sum
	summing  bool           // Sum is at work on it
	idleAt   time.Time      // the step from which it may show that Sum has finished
	over     bool           // its shares and lists are gone
	reserved int64          // bytes of the disk cap, beside the spool's
	writers  sync.WaitGroup // calls of Accept
	sealing  sync.Mutex     // held throughout a seal
}

// batch keeps its own signed plan, so its σ² never comes from one learnt later.
type batch struct {
	Plan protocol.Signed `json:"plan"`
	Pair summed.Pair     `json:"pair"`
	// Reports is the length of its list, from the seal on.
	Reports int64 `json:"reports"`

	header    summed.Header
	revision  uint32
	mechanism *summed.Mechanism
	side      summed.Side
	path      string // without a suffix

	heard  bool   // the partner's list has come
	summed bool   // it is never summed again
	record []byte // its half, if it has one
	excess int64  // bytes by which the partner's list is the longer, while they are counted
}

func (b *batch) partner() peer.ID { return b.Pair[1-b.side] }

// batchOverhead is what a batch's files take on disk, however few its reports.
const batchOverhead = 16 << 10

// footprint is the most disk that a report takes after the seal: its prepared
// form, and an entry in each list.
func (b *batch) footprint() int64 {
	return int64(b.mechanism.PreparedSize() + 2*b.mechanism.EntrySize())
}

func (s *Store) newEpoch(q *query.Signed, number query.Epoch, terms Terms) *epoch {
	return &epoch{
		epochFile: epochFile{Version: formatVersion, Query: q.Raw, Epoch: number, Terms: terms},
		key:       spool.Key{Query: q.ID, Epoch: number},
		span:      span{q.Start(number), q.End(number)},
		path:      filepath.Join(s.folder, fmt.Sprintf("%s_%d", q.ID, number)),
	}
}

// newBatch returns what would be an epoch's next batch.
func (s *Store) newBatch(e *epoch, p *plan.Signed, pair summed.Pair) (*batch, error) {
	kind, isSummed := p.Scheme.(scheme.Summed)
	side, inPair := pair.Side(s.self)
	if !isSummed || !inPair {
		return nil, errors.New("the batch is not one that this proxy sums")
	}
	return &batch{
		Plan: p.Raw, Pair: pair, revision: p.Revision, mechanism: kind.Mechanism, side: side,
		header: summed.Header{Query: e.key.Query, Epoch: e.Epoch, Plan: p.Raw.Digest(), Pair: pair},
		path:   fmt.Sprintf("%s_%d", e.path, len(e.Batches)),
	}, nil
}

func (f epochFile) write(path string) error {
	data, err := json.Marshal(f)
	if err != nil {
		return err
	}
	return durable.Replace(path+epochSuffix, data)
}

func (s *Store) readEpoch(path string) (*epoch, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var file epochFile
	err = json.Unmarshal(data, &file)
	if file.Version > formatVersion {
		return nil, protocol.CheckVersion(path, file.Version, formatVersion)
	}
	var e *epoch
	if err == nil {
		e, err = s.openEpoch(file)
	}
	if err == nil && e.path+epochSuffix != path {
		err = errors.New("it is another epoch's")
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errDamaged, err)
	}
	return e, nil
}

// openEpoch verifies the signatures again, so that damage cannot lower σ².
func (s *Store) openEpoch(file epochFile) (*epoch, error) {
	q, err := query.Open(file.Query)
	if err != nil {
		return nil, err
	}
	e := s.newEpoch(q, file.Epoch, file.Terms)
	e.Sealed = file.Sealed
	for _, stored := range file.Batches {
		if stored == nil || stored.Reports < 0 {
			return nil, errors.New("a batch is unreadable")
		}
		p, err := plan.Open(stored.Plan, q)
		if err != nil {
			return nil, err
		}
		b, err := s.newBatch(e, p, stored.Pair)
		if err != nil {
			return nil, err
		}
		if b.mechanism.ShareSize(b.side) > e.Width || e.Width > maxWidth {
			return nil, errors.New("it gives an impossible size")
		}
		b.Reports = stored.Reports
		e.Batches = append(e.Batches, b)
	}
	if len(e.Batches) == 0 {
		return nil, errors.New("it has no batch")
	}
	return e, nil
}
