package plan

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
)

const (
	maxSeal = protocol.Duration(24 * time.Hour)
	// leastGap between two deadlines is far more than a busy processor delays a share. With
	// less, whether a share comes in time could tell how much work a reading gave the SQL.
	leastGap = protocol.Duration(200 * time.Millisecond)
	// startWithin keeps an aggregator from saving a query with a duration for later.
	startWithin = time.Hour
)

// Epochs lie within the years that RFC 3339 can write, which keeps all
// arithmetic on them far from overflow.
var (
	earliest = time.Date(1, 1, 1, 0, 0, 0, 0, time.UTC)
	latest   = time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)
)

// check returns p's scheme if p keeps to everything that the analyst signed.
func (p *Plan) check(q *query.Signed) (scheme.Scheme, error) {
	if p.Query != q.ID {
		return nil, fmt.Errorf("the plan is for query %s, not %s", p.Query, q.ID)
	}
	if (q.Range == nil) != (p.Grid == 0) || (q.Grid != 0 && q.Grid != p.Grid) || p.Grid < 0 || p.Grid == 1 || p.Grid > query.MaxBins/q.GroupCount() {
		return nil, fmt.Errorf("plan revision %d of query %q has a grid of %d points, which does not fit the query", p.Revision, q.Name, p.Grid)
	}
	s, err := scheme.New(p.Mechanism, q.WithGrid(p.Grid).Bins(), q.MaxBuckets)
	if err == nil {
		err = cmp.Or(p.checkEpochs(q), p.Deadlines.check(q.Budget.Latency), p.Deadlines.checkRelease(q.Query), p.checkRates(q.Query))
	}
	if err == nil {
		err = s.Check(q.WithGrid(p.Grid), slices.Max(p.S).Float())
	}
	if err != nil {
		return nil, fmt.Errorf("plan revision %d of query %q: %w", p.Revision, q.Name, err)
	}
	return s, nil
}

func (p *Plan) checkEpochs(q *query.Signed) error {
	for _, e := range []query.Epoch{p.First, p.From, p.Until} {
		if e <= q.EpochAt(earliest) || e > q.EpochAt(latest) {
			return fmt.Errorf("epoch %d is outside the years 1 to 9998", e)
		}
	}
	switch {
	case p.Revision == 0:
		return errors.New("revisions are numbered from 1")
	case p.From < p.First:
		return fmt.Errorf("it starts at epoch %d, before the query's first, %d", p.From, p.First)
	case q.Duration == 0:
		return nil
	case p.Until == 0 || p.Until-p.First > q.DurationEpochs():
		return fmt.Errorf("it runs for longer than the query's duration of %s", q.Duration)
	case q.Start(p.First).After(q.Created.Add(q.Every.Std() + startWithin)):
		return protocol.Invalidf("it starts at %s, too long after the query was signed at %s; "+
			"check the analyst's and the aggregator's clocks, and submit the query again",
			q.Start(p.First).Format(time.RFC3339), q.Created.Format(time.RFC3339))
	}
	return nil
}

func (d Deadlines) check(latency protocol.Duration) error {
	switch {
	case d.Evaluate < 0 || d.Evaluate >= d.SendFrom || d.SendFrom >= d.SendUntil || d.SendUntil >= d.Seal || d.Seal > maxSeal:
		return fmt.Errorf("its deadlines (%s, %s, %s, %s) break 0 ≤ evaluate < send_from < send_until < seal ≤ %s",
			d.Evaluate, d.SendFrom, d.SendUntil, d.Seal, maxSeal)
	case min(d.SendFrom-d.Evaluate, d.SendUntil-d.SendFrom, d.Seal-d.SendUntil) < leastGap:
		return fmt.Errorf("its deadlines (%s, %s, %s, %s) are less than %s apart", d.Evaluate, d.SendFrom, d.SendUntil, d.Seal, leastGap)
	case latency != 0 && d.Seal > latency:
		return fmt.Errorf("it seals after %s, later than the budget's latency of %s", d.Seal, latency)
	}
	return nil
}

func (d Deadlines) checkRelease(q *query.Query) error {
	switch latency := q.Budget.Latency; {
	case q.Mode != query.Summed && (d.Exchange != 0 || d.Release != 0):
		return errors.New("it has deadlines that only a summed query has")
	case q.Mode != query.Summed:
		return nil
	case d.Exchange < d.Seal+leastGap || d.Exchange > maxSeal || d.Release < d.Exchange+leastGap || d.Release > maxSeal:
		return fmt.Errorf("its deadlines (%s, %s, %s) break seal < exchange < release ≤ %s, with %s between them",
			d.Seal, d.Exchange, d.Release, maxSeal, leastGap)
	case latency != 0 && d.Release > latency:
		return fmt.Errorf("it releases after %s, later than the budget's latency of %s", d.Release, latency)
	}
	return nil
}

func (p *Plan) checkRates(q *query.Query) error {
	if len(p.S) != q.StratumCount() {
		return fmt.Errorf("it has %d sampling rates for %d strata", len(p.S), q.StratumCount())
	}
	for i, most := range highestRates(q) {
		if s := p.S[i]; s == 0 || s > most {
			return fmt.Errorf("its sampling rate %.10g is not above 0 and at most %.10g", s.Float(), most.Float())
		}
	}
	return nil
}
