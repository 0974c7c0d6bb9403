// Package queryset keeps the queries and plans that a node has verified.
package queryset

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

// Set is safe for concurrent use.
type Set struct {
	directory *roles.Directory
	// Changed fires when a query or a revision is added or dropped.
	Changed signal.Signal

	mu      sync.RWMutex
	entries map[query.ID]Entry
	digest  uint64 // of the entries
}

// New returns an empty set of queries.
func New(directory *roles.Directory) *Set {
	return &Set{directory: directory, entries: make(map[query.ID]Entry)}
}

// Get returns a query, unless its analyst has lost the right to ask it.
func (s *Set) Get(id query.ID) (Entry, bool) {
	s.mu.RLock()
	entry, ok := s.entries[id]
	s.mu.RUnlock()
	return entry, ok && s.directory.History().IsAnalyst(entry.Query.Analyst)
}

// Entries returns what Get would, for every query, in order of ID.
func (s *Set) Entries() []Entry {
	var entries []Entry
	for _, id := range s.IDs() {
		if entry, ok := s.Get(id); ok {
			entries = append(entries, entry)
		}
	}
	return entries
}

// IDs returns every query held, in order.
func (s *Set) IDs() []query.ID {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.sortedIDs()
}

func (s *Set) sortedIDs() []query.ID {
	return slices.SortedFunc(maps.Keys(s.entries), func(x, y query.ID) int { return bytes.Compare(x[:], y[:]) })
}

// Digest changes whenever Bulletin would, and is never 0.
func (s *Set) Digest() uint64 {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return (s.digest+s.directory.History().Latest().Version)<<1 | 1
}

// Bulletin returns every query, and the manifests after a version.
func (s *Set) Bulletin(manifestVersion uint64) *wire.Bulletin {
	bulletin := &wire.Bulletin{Manifests: s.directory.History().Recent(manifestVersion)}
	for _, entry := range s.Entries() {
		var plans []protocol.Signed
		for _, p := range entry.Plans {
			plans = append(plans, p.Raw)
		}
		bulletin.Add(entry.Query.Raw, plans...)
	}
	return bulletin
}

// Apply takes every document of a bulletin that verifies. It returns the
// queries that the bulletin lists, and what was wrong with the rest.
func (s *Set) Apply(bulletin *wire.Bulletin) (listed map[query.ID]bool, err error) {
	signedQueries, signedPlans := bulletin.Documents()
	if len(bulletin.Manifests) > fleet.MaxRecent || len(signedQueries) > capacity || len(signedPlans) > capacity*keptRevisions {
		return nil, errors.New("the bulletin holds more documents than a fleet can have")
	}
	var problems []error
	for _, signed := range bulletin.Manifests {
		if err := s.directory.Add(signed); !errors.Is(err, fleet.ErrOlder) {
			problems = append(problems, err)
		}
	}
	queries := make(map[query.ID]*query.Signed)
	listed = make(map[query.ID]bool)
	for _, signed := range signedQueries {
		q, err := OpenQuery(s.directory.History(), signed)
		if err != nil {
			problems = append(problems, err)
			continue
		}
		queries[q.ID] = q
		listed[q.ID] = true
	}
	for _, signed := range signedPlans {
		problems = append(problems, s.applyPlan(signed, queries))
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

func (s *Set) applyPlan(signed protocol.Signed, queries map[query.ID]*query.Signed) error {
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
	if !s.directory.History().IsAggregator(p.Aggregator) {
		return fmt.Errorf("query %q: its plan is signed by %s, which is not the fleet's aggregator", q.Name, p.Aggregator)
	}
	return s.Put(q, p)
}

// Put adds a revision, and its query if that is new. Both are verified already.
func (s *Set) Put(q *query.Signed, p *plan.Signed) error {
	var err error
	s.update(func() {
		entry, known := s.entries[q.ID]
		if !known && len(s.entries) >= capacity {
			err = fmt.Errorf("no room for query %q: %d are held already", q.Name, capacity)
			return
		}
		if !known {
			entry.Query = q // a known one keeps its own, which has the grid
		}
		if entry, err = entry.With(p); err == nil {
			entry.Plans = entry.Plans[max(0, len(entry.Plans)-keptRevisions):]
			s.entries[q.ID] = entry
		}
	})
	return err
}

// Drop forgets a query.
func (s *Set) Drop(id query.ID) { s.update(func() { delete(s.entries, id) }) }

func (s *Set) update(change func()) {
	s.mu.Lock()
	change()
	var state []byte
	for _, id := range s.sortedIDs() {
		state = binary.BigEndian.AppendUint32(append(state, id[:]...), s.entries[id].Latest().Revision)
	}
	sum := sha256.Sum256(state)
	before := s.digest
	s.digest = binary.BigEndian.Uint64(sum[:])
	changed := s.digest != before
	s.mu.Unlock()
	if changed {
		s.Changed.Notify()
	}
}

// Await returns once the set of queries has a query's plan, in this revision or a later one.
func (s *Set) Await(ctx context.Context, id query.ID, revision uint32) error {
	return s.Changed.Await(ctx, func() bool {
		entry, ok := s.Get(id)
		return ok && entry.Latest().Revision >= revision
	})
}
