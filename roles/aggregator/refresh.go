package aggregator

import (
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/estimate"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/roles/aggregator/internal/store"
	"privapprox/roles/internal/queryset"
)

// The store is the truth, and what an aggregator holds in memory follows it.
// That is how it resumes after a restart, and how it learns what others did.

// readLog takes in the queries and plans that are new in the store.
func (a *Aggregator) readLog() error {
	a.reading.Lock()
	defer a.reading.Unlock()
	if err := a.checkContinuity(); err != nil {
		return err
	}
	documents, err := a.store.Documents(a.logLength)
	if err != nil {
		return err
	}
	if n := len(documents); n > 0 {
		a.moveBookmark(a.logLength+int64(n), &documents[n-1])
	}
	for _, d := range documents {
		if err := a.take(d); err != nil {
			return err
		}
		a.logLength++
	}
	a.caughtUp.Store(true)
	return nil
}

func (a *Aggregator) take(d store.Document) error {
	l := a.byID(d.ID)
	known := l != nil
	if !known {
		q, err := query.Open(d.Query)
		if err != nil {
			return fmt.Errorf("a stored query is unreadable: %w", err)
		}
		l = &liveQuery{id: q.ID, entry: queryset.Entry{Query: q}, uploading: make(map[peer.ID]bool)}
		if l.next, err = a.store.Next(q.ID); err != nil {
			return err
		}
		if l.lastAnswers, err = a.answersIn(q.ID, l.next-1); err != nil {
			return err
		}
	}
	entry := a.snapshot(l).entry
	p, err := plan.Open(d.Plan, entry.Query)
	if err == nil {
		entry, err = entry.With(p)
	}
	if err != nil {
		return fmt.Errorf("a stored plan is unreadable: %w", err)
	}
	a.mu.Lock()
	if l.entry = entry; !known {
		a.queries = append(a.queries, l)
	}
	ended := l.ended()
	a.mu.Unlock()
	defer a.progress.Notify()
	if ended {
		a.announced.Drop(l.id)
		return nil
	}
	return a.announced.Put(entry.Query, p)
}

func (a *Aggregator) answersIn(id query.ID, epoch query.Epoch) (answers int64, err error) {
	err = a.store.Epochs(id, epoch, epoch+1, func(e *estimate.Epoch) error {
		answers = e.Answers
		return nil
	})
	return answers, err
}

// readNext moves a query on past the epochs that the store has closed.
func (a *Aggregator) readNext(l *liveQuery) error {
	next, err := a.store.Next(l.id)
	if err != nil || next <= a.snapshot(l).next {
		return err
	}
	answers, err := a.answersIn(l.id, next-1)
	if err != nil {
		return err
	}
	a.mu.Lock()
	if next > l.next {
		l.next, l.lastAnswers, l.seals, l.passed, l.closing = next, answers, nil, nil, false
	}
	a.mu.Unlock()
	a.progress.Notify()
	a.closer.Wake()
	return nil
}

// readSeals finds the runs of a query's next epoch that have not been seen yet,
// and the proxies that have gone on without delivering one.
func (a *Aggregator) readSeals(l *liveQuery) error {
	a.mu.Lock()
	epoch := a.nextEpoch(l)
	a.mu.Unlock()
	var missing []peer.ID
	for _, proxy := range epoch.manifest.Proxies {
		if _, seen := epoch.seals[proxy.ID]; !seen {
			missing = append(missing, proxy.ID)
		}
	}
	// Asked in the other order, a proxy could deliver this epoch and the next in
	// between, and seem to have skipped one.
	var passed []peer.ID
	if !a.env.Clock.Now().Before(epoch.entry.SealAt(epoch.epoch)) {
		var err error
		if passed, err = a.store.Passed(l.id, epoch.epoch, missing); err != nil {
			return err
		}
	}
	stored, err := a.store.Seals(l.id, epoch.epoch, missing)
	if err != nil {
		return err
	}
	now := a.now()
	a.mu.Lock()
	defer a.mu.Unlock()
	for proxy, at := range stored {
		epoch.seals[proxy] = moment{at, now.running - max(now.wall.Sub(at), 0)}
	}
	if l.next == epoch.epoch {
		l.seals, l.passed = epoch.seals, passed
	}
	return nil
}

// refresh brings every running query up to date before a caller is served. A
// store that is away for now leaves what is known, if anything is.
func (a *Aggregator) refresh() error {
	if a.cluster == nil {
		return a.behind() // nobody else writes to the store
	}
	err := a.readLog()
	for _, l := range a.running() {
		if err == nil {
			err = a.readNext(l)
		}
	}
	if errors.Is(err, store.ErrUnavailable) && a.caughtUp.Load() {
		return nil
	}
	return err
}
