package queryset

import (
	"fmt"
	"slices"
	"time"

	"privapprox/protocol/plan"
	"privapprox/protocol/query"
)

// Entry is a verified query with one or more revisions of its plan, oldest
// first. It is immutable.
type Entry struct {
	Query *query.Signed
	Plans []*plan.Signed
}

// Latest returns the newest revision, which alone says when the query ends.
func (e Entry) Latest() *plan.Signed { return e.Plans[len(e.Plans)-1] }

// Over reports whether the query ends before an epoch.
func (e Entry) Over(epoch query.Epoch) bool {
	return e.Latest().Until != 0 && epoch >= e.Latest().Until
}

// At returns the revision in force for an epoch, if the query runs then.
func (e Entry) At(epoch query.Epoch) (*plan.Signed, bool) {
	acceptable := e.Acceptable(epoch)
	if len(acceptable) == 0 {
		return nil, false
	}
	return acceptable[len(acceptable)-1], true
}

// Acceptable returns the revisions under which an epoch's answers count: the
// one in force, and before it its predecessor, for clients that have not heard
// yet. Older ones would let a device choose its weight from every past rate.
func (e Entry) Acceptable(epoch query.Epoch) []*plan.Signed {
	if e.Over(epoch) {
		return nil
	}
	for i, p := range slices.Backward(e.Plans) {
		if p.From <= epoch {
			return e.Plans[max(i-1, 0) : i+1]
		}
	}
	return nil
}

// Unsure says whether devices may have answered an epoch under a revision that
// is lost. It needs every revision, where a gap in the numbers marks a restore.
// lostRevision holds until a revision after the restore's own is in force, and
// beforeRestore until that one is.
func (e Entry) Unsure(epoch query.Epoch) (lostRevision, beforeRestore bool) {
	for i := len(e.Plans) - 1; i > 0; i-- {
		gap := e.Plans[i].Revision > e.Plans[i-1].Revision+1
		if e.Plans[i].From <= epoch {
			return gap, false
		}
		if gap {
			return true, true
		}
	}
	return false, false
}

// Deadlines returns an epoch's deadlines, or for an epoch outside the
// revisions held, the newest ones.
func (e Entry) Deadlines(epoch query.Epoch) plan.Deadlines {
	if p, ok := e.At(epoch); ok {
		return p.Deadlines
	}
	return e.Latest().Deadlines
}

// SealAt returns when proxies seal an epoch.
func (e Entry) SealAt(epoch query.Epoch) time.Time {
	return e.Query.End(epoch).Add(e.Deadlines(epoch).Seal.Std())
}

// DueAt returns when proxies send the aggregator an epoch's runs.
func (e Entry) DueAt(epoch query.Epoch) time.Time {
	return e.Query.End(epoch).Add(e.Deadlines(epoch).Due().Std())
}

// ShareSize is the same under every revision, so a run's records have one size.
func (e Entry) ShareSize() int { return e.Latest().Scheme.ShareSize() }

// With returns the entry with a further revision. Of two plans under one
// number the first stays, and an older revision than the newest is ignored.
func (e Entry) With(p *plan.Signed) (Entry, error) {
	if len(e.Plans) > 0 {
		switch latest := e.Latest(); {
		case p.Revision <= latest.Revision:
			return e, nil
		case p.Mechanism.Kind != latest.Mechanism.Kind || p.First != latest.First || p.From < latest.From:
			return e, fmt.Errorf("revision %d of query %q changes its mechanism or rewrites its past", p.Revision, e.Query.Name)
		}
	}
	if len(e.Plans) > 0 && e.Latest().Grid != p.Grid {
		return e, fmt.Errorf("revision %d of query %q changes its grid", p.Revision, e.Query.Name)
	}
	// The query gets its grid here, so that every role can read the bins from it.
	gridded := *e.Query
	gridded.Query = e.Query.WithGrid(p.Grid)
	return Entry{&gridded, append(slices.Clip(e.Plans), p)}, nil
}
