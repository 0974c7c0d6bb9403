// Package board keeps the queries and plans that a node has verified.
package board

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/internal/signal"
)

const (
	// MaxQueries bounds the queries that a fleet runs at once.
	MaxQueries = 64
	// capacity leaves room for ended queries that a node has yet to drop.
	capacity = 2 * MaxQueries
	// keptRevisions covers the epochs whose shares can still be on their way.
	keptRevisions = 8
)

// Board is safe for concurrent use.
type Board struct {
	directory *roles.Directory
	// Changed fires when a query or a revision is added or dropped.
	Changed signal.Signal

	mu      sync.RWMutex
	entries map[query.ID]Entry
	digest  uint64 // of the entries
}

// New returns an empty board.
func New(directory *roles.Directory) *Board {
	return &Board{directory: directory, entries: make(map[query.ID]Entry)}
}

// Get returns a query, unless its analyst has lost the right to ask it.
func (b *Board) Get(id query.ID) (Entry, bool) {
	b.mu.RLock()
	entry, ok := b.entries[id]
	b.mu.RUnlock()
	return entry, ok && b.directory.History().IsAnalyst(entry.Query.Analyst)
}

// Entries returns what Get would, for every query, in order of ID.
func (b *Board) Entries() []Entry {
	var entries []Entry
	for _, id := range b.IDs() {
		if entry, ok := b.Get(id); ok {
			entries = append(entries, entry)
		}
	}
	return entries
}

// IDs returns every query held, in order.
func (b *Board) IDs() []query.ID {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return b.sortedIDs()
}

func (b *Board) sortedIDs() []query.ID {
	return slices.SortedFunc(maps.Keys(b.entries), func(x, y query.ID) int { return bytes.Compare(x[:], y[:]) })
}

// Digest changes whenever Bulletin would, and is never 0.
func (b *Board) Digest() uint64 {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return (b.digest+b.directory.History().Latest().Version)<<1 | 1
}

// Bulletin returns every query, and the manifests after a version.
func (b *Board) Bulletin(manifestVersion uint64) *wire.Bulletin {
	bulletin := &wire.Bulletin{Manifests: b.directory.History().Recent(manifestVersion)}
	for _, entry := range b.Entries() {
		bulletin.Queries = append(bulletin.Queries, entry.Query.Raw)
		for _, p := range entry.Plans {
			bulletin.Plans = append(bulletin.Plans, p.Raw)
		}
	}
	return bulletin
}

// Apply takes every document of a bulletin that verifies. It returns the
// queries that the bulletin lists, and what was wrong with the rest.
func (b *Board) Apply(bulletin *wire.Bulletin) (listed map[query.ID]bool, err error) {
	if len(bulletin.Manifests) > fleet.MaxRecent || len(bulletin.Queries) > capacity || len(bulletin.Plans) > capacity*keptRevisions {
		return nil, errors.New("the bulletin holds more documents than a fleet can have")
	}
	var problems []error
	for _, signed := range bulletin.Manifests {
		if err := b.directory.Add(signed); !errors.Is(err, fleet.ErrOlder) {
			problems = append(problems, err)
		}
	}
	queries := make(map[query.ID]*query.Signed)
	listed = make(map[query.ID]bool)
	for _, signed := range bulletin.Queries {
		q, err := OpenQuery(b.directory.History(), signed)
		if err != nil {
			problems = append(problems, err)
			continue
		}
		queries[q.ID], listed[q.ID] = q, true
	}
	for _, signed := range bulletin.Plans {
		problems = append(problems, b.applyPlan(signed, queries))
	}
	return listed, errors.Join(problems...)
}

// OpenQuery verifies that a query was signed for this fleet by one of its analysts.
func OpenQuery(history *fleet.History, signed protocol.Signed) (*query.Signed, error) {
	q, err := query.Open(signed)
	switch {
	case err != nil:
		return nil, err
	case q.Fleet != history.Fleet():
		return nil, fmt.Errorf("query %q was signed for another fleet", q.Name)
	case !history.IsAnalyst(q.Analyst):
		return nil, fmt.Errorf("query %q is by %s, who is not one of the fleet's analysts", q.Name, q.Analyst)
	}
	return q, nil
}

func (b *Board) applyPlan(signed protocol.Signed, queries map[query.ID]*query.Signed) error {
	id, err := plan.QueryOf(signed)
	if err != nil {
		return err
	}
	q := queries[id]
	if q == nil {
		return fmt.Errorf("a plan came without its query %s", id)
	}
	p, err := plan.Open(signed, q)
	if err != nil {
		return fmt.Errorf("query %q: %w", q.Name, err)
	}
	if !b.directory.History().IsAggregator(p.Aggregator) {
		return fmt.Errorf("query %q: its plan is signed by %s, which is not the fleet's aggregator", q.Name, p.Aggregator)
	}
	return b.Put(q, p)
}

// Put adds a revision, and its query if that is new. Both are verified already.
func (b *Board) Put(q *query.Signed, p *plan.Signed) error {
	var err error
	b.update(func() {
		entry, known := b.entries[q.ID]
		if !known && len(b.entries) >= capacity {
			err = fmt.Errorf("no room for query %q: %d are held already", q.Name, capacity)
			return
		}
		if entry, err = (Entry{q, entry.Plans}).With(p); err == nil {
			entry.Plans = entry.Plans[max(0, len(entry.Plans)-keptRevisions):]
			b.entries[q.ID] = entry
		}
	})
	return err
}

// Drop forgets a query.
func (b *Board) Drop(id query.ID) { b.update(func() { delete(b.entries, id) }) }

func (b *Board) update(change func()) {
	b.mu.Lock()
	change()
	var state []byte
	for _, id := range b.sortedIDs() {
		state = binary.BigEndian.AppendUint32(append(state, id[:]...), b.entries[id].Latest().Revision)
	}
	sum := sha256.Sum256(state)
	before := b.digest
	b.digest = binary.BigEndian.Uint64(sum[:])
	changed := b.digest != before
	b.mu.Unlock()
	if changed {
		b.Changed.Notify()
	}
}

// Await returns once the board has a query's plan, in this revision or a later one.
func (b *Board) Await(ctx context.Context, id query.ID, revision uint32) error {
	return b.Changed.Await(ctx, func() bool {
		entry, ok := b.Get(id)
		return ok && entry.Latest().Revision >= revision
	})
}
