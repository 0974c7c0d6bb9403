package aggregator

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/roles/aggregator/internal/store"
	"privapprox/roles/internal/queryset"
	"privapprox/roles/internal/signal"
)

// catalog owns the queries, their plans and how far each has come. It follows the
// store, which is how an aggregator resumes after a restart and learns what others did.
type catalog struct {
	*common
	// announced has the queries that proxies and clients should know of.
	announced *queryset.Set
	// progress fires when an epoch closes or a plan changes.
	progress signal.Signal
	// caughtUp is set once the whole log has been read.
	caughtUp atomic.Bool

	logMu     sync.Mutex
	logLength int64 // the entries of the store's log that have been taken in

	mu   sync.Mutex
	list []*liveQuery // in the order of submission, ended ones too
}

// liveQuery is a query in the catalog, which alone changes its state.
type liveQuery struct {
	id    query.ID
	mu    sync.Mutex
	state queryState
}

// queryState is a query at one moment.
type queryState struct {
	entry       queryset.Entry // with every revision
	next        query.Epoch    // the oldest epoch that is not closed
	lastAnswers int64
}

func (s queryState) ended() bool { return s.entry.Over(s.next) }

func (l *liveQuery) snapshot() queryState {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.state
}

// running returns the queries that have epochs left to close.
func (c *catalog) running() []*liveQuery {
	return slices.DeleteFunc(c.all(), func(l *liveQuery) bool { return l.snapshot().ended() })
}

func (c *catalog) length() int64 {
	c.logMu.Lock()
	defer c.logMu.Unlock()
	return c.logLength
}

func (c *catalog) all() []*liveQuery {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.list)
}

func (c *catalog) byID(id query.ID) *liveQuery {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, l := range slices.Backward(c.list) {
		if l.id == id {
			return l
		}
	}
	return nil
}

// byName returns the query with that ID, or else the newest with that name.
func (c *catalog) byName(name string) (*liveQuery, error) {
	if id, err := query.ParseID(name); err == nil {
		if l := c.byID(id); l != nil {
			return l, nil
		}
	}
	for _, l := range slices.Backward(c.all()) {
		if l.snapshot().entry.Query.Name == name {
			return l, nil
		}
	}
	return nil, protocol.Invalidf(`there is no query %q; "privapprox query list" shows those that exist`, name)
}

// readLog takes in the queries and plans that are new in the store.
func (c *catalog) readLog() error {
	c.logMu.Lock()
	defer c.logMu.Unlock()
	if err := c.store.checkContinuity(); err != nil {
		return err
	}
	documents, err := c.store.Documents(c.logLength)
	if err != nil {
		return err
	}
	if n := len(documents); n > 0 {
		c.store.noteLog(c.logLength+int64(n), &documents[n-1])
	}
	for _, d := range documents {
		if err := c.take(d); err != nil {
			return err
		}
		c.logLength++
	}
	c.caughtUp.Store(true)
	return nil
}

func (c *catalog) take(d store.Document) error {
	l := c.byID(d.ID)
	known := l != nil
	if !known {
		q, err := query.Open(d.Query)
		if err != nil {
			return fmt.Errorf("a stored query is unreadable: %w", err)
		}
		l = &liveQuery{id: q.ID, state: queryState{entry: queryset.Entry{Query: q}}}
		if l.state.next, err = c.store.Next(q.ID); err != nil {
			return err
		}
		if l.state.lastAnswers, err = c.answersIn(q.ID, l.state.next-1); err != nil {
			return err
		}
	}
	entry := l.snapshot().entry
	p, err := plan.Open(d.Plan, entry.Query)
	if err == nil {
		entry, err = entry.With(p)
	}
	if err != nil {
		return fmt.Errorf("a stored plan is unreadable: %w", err)
	}
	l.mu.Lock()
	l.state.entry = entry
	ended := l.state.ended()
	l.mu.Unlock()
	if !known {
		c.mu.Lock()
		c.list = append(c.list, l)
		c.mu.Unlock()
	}
	defer c.progress.Notify()
	if ended {
		c.announced.Drop(l.id)
		return nil
	}
	return c.announced.Put(entry.Query, p)
}

func (c *catalog) answersIn(id query.ID, epoch query.Epoch) (answers int64, err error) {
	err = c.store.Epochs(id, epoch, epoch+1, func(e *estimate.Epoch) error {
		answers = e.Answers
		return nil
	})
	return answers, err
}

// readNext moves a query on past the epochs that the store has closed.
func (c *catalog) readNext(l *liveQuery) error {
	next, err := c.store.Next(l.id)
	if err != nil || next <= l.snapshot().next {
		return err
	}
	answers, err := c.answersIn(l.id, next-1)
	if err != nil {
		return err
	}
	l.mu.Lock()
	if next > l.state.next {
		l.state = queryState{l.state.entry, next, answers}
	}
	l.mu.Unlock()
	c.progress.Notify()
	c.closeAlarm.Wake()
	return nil
}

// live returns the queries that devices have yet to answer for.
func (c *catalog) live() (entries []queryset.Entry) {
	for _, l := range c.running() {
		if entry := l.snapshot().entry; !entry.Over(entry.Query.EpochAt(c.env.Clock.Now())) {
			entries = append(entries, entry)
		}
	}
	return entries
}
