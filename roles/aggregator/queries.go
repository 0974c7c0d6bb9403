package aggregator

import (
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/roles/aggregator/internal/store"
	"privapprox/roles/internal/board"
)

// liveQuery is a query and how far it has come. Aggregator.mu guards all but id.
type liveQuery struct {
	id    query.ID
	entry board.Entry // with every revision
	// next is the oldest epoch that is not closed.
	next        query.Epoch
	lastAnswers int64
	// seals has the stored runs of open epochs, with when each arrived.
	seals map[query.Epoch]map[peer.ID]moment
	// uploading has the proxies whose run is being received, and closing is
	// set while next is being joined.
	uploading map[peer.ID]bool
	closing   bool
	// problem is why next could not be closed.
	problem string
	outlook outlook
	// reviewing slides with the closed epochs. Only the closer uses it.
	reviewing *slider
}

// moment is one instant on both clocks. Time-outs use running time, so they
// start afresh with the process and ignore a change of the wall clock.
type moment struct {
	wall    time.Time
	running time.Duration
}

func (a *Aggregator) now() moment { return moment{a.env.Clock.Now(), a.env.Clock.Running()} }

func newLiveQuery(entry board.Entry, next query.Epoch) *liveQuery {
	return &liveQuery{
		id: entry.Query.ID, entry: entry, next: next,
		seals: make(map[query.Epoch]map[peer.ID]moment), uploading: make(map[peer.ID]bool),
	}
}

func (l *liveQuery) ended() bool { return l.entry.Over(l.next) }

func (l *liveQuery) sealed(epoch query.Epoch, proxy peer.ID, at moment) {
	if l.seals[epoch] == nil {
		l.seals[epoch] = make(map[peer.ID]moment)
	}
	l.seals[epoch][proxy] = at
}

// snapshot returns a copy whose entry and counters can be read without the lock.
func (a *Aggregator) snapshot(l *liveQuery) liveQuery {
	a.mu.Lock()
	defer a.mu.Unlock()
	return *l
}

// running returns the queries that have epochs left to close.
func (a *Aggregator) running() []*liveQuery {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(a.queries), (*liveQuery).ended)
}

func (a *Aggregator) all() []*liveQuery {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Clone(a.queries)
}

func (a *Aggregator) byID(id query.ID) *liveQuery {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, l := range slices.Backward(a.queries) {
		if l.id == id {
			return l
		}
	}
	return nil
}

// byName returns the query with that ID, or else the newest with that name.
func (a *Aggregator) byName(name string) (*liveQuery, error) {
	if id, err := query.ParseID(name); err == nil {
		if l := a.byID(id); l != nil {
			return l, nil
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, l := range slices.Backward(a.queries) {
		if l.entry.Query.Name == name {
			return l, nil
		}
	}
	return nil, protocol.Invalidf(`there is no query %q; "privapprox query list" shows those that exist`, name)
}

// load takes up where the last process left off.
func (a *Aggregator) load() error {
	stored, err := a.store.Queries()
	if err != nil {
		return err
	}
	for _, record := range stored {
		l, err := a.loadQuery(record)
		if err != nil {
			return fmt.Errorf("a stored query is unreadable: %w", err)
		}
		a.queries = append(a.queries, l)
	}
	runs, err := a.store.Runs()
	if err != nil {
		return err
	}
	for _, run := range runs {
		if l := a.byID(run.Query); l != nil && run.Epoch >= l.next && !l.entry.Over(run.Epoch) {
			l.sealed(run.Epoch, run.Proxy, a.now())
		} else if err := a.store.DeleteRun(run); err != nil {
			return err
		}
	}
	return nil
}

func (a *Aggregator) loadQuery(record store.Query) (*liveQuery, error) {
	q, err := query.Open(record.Signed)
	if err != nil {
		return nil, err
	}
	entry := board.Entry{Query: q}
	for _, signed := range record.Plans {
		p, err := plan.Open(signed, q)
		if err != nil {
			return nil, err
		}
		entry.Plans = append(entry.Plans, p)
	}
	l := newLiveQuery(entry, record.NextEpoch)
	if !l.ended() {
		for _, p := range entry.Plans {
			if err := a.board.Put(q, p); err != nil {
				return nil, err
			}
		}
	}
	return l, a.store.Epochs(q.ID, l.next-1, l.next, func(last *estimate.Epoch) error {
		l.lastAnswers = last.Answers
		return nil
	})
}
