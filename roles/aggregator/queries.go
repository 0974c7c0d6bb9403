package aggregator

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/roles/internal/queryset"
)

// liveQuery is a query and how far it has come. Aggregator.mu guards all but id.
type liveQuery struct {
	id    query.ID
	entry queryset.Entry // with every revision
	// next is the oldest epoch that is not closed.
	next        query.Epoch
	lastAnswers int64
	// seals has the stored runs of next, with when each arrived.
	seals map[peer.ID]moment
	// passed has the proxies that had delivered a later epoch when seals was read.
	passed []peer.ID
	// uploading has the proxies whose run is being received, and closing is
	// set while next is being joined.
	uploading map[peer.ID]bool
	closing   bool
	// problem is why next could not be closed.
	problem string
	outlook outlook
	// reviewed is the next for which outlook was made.
	reviewed query.Epoch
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

func (l *liveQuery) ended() bool { return l.entry.Over(l.next) }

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
