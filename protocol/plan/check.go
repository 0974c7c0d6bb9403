package plan

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

const (
	maxSeal = protocol.Duration(24 * time.Hour)
	// leastGap between two deadlines dwarfs the delay that a busy processor adds. With
	// less, whether a share comes in time could tell how much work a reading gave the SQL.
	leastGap = protocol.Duration(200 * time.Millisecond)
	// startWithin keeps an aggregator from saving a query with a duration for later.
	startWithin = time.Hour
	// roundingSlack, in units of 2⁻³², allows for e^ε differing in its last bit
	// between processors. The ceiling on ε is checked without slack.
	roundingSlack = 2
)

// Epochs lie within the years that RFC 3339 can write, which keeps all
// arithmetic on them far from overflow.
var (
	earliest = time.Date(1, 1, 1, 0, 0, 0, 0, time.UTC)
	latest   = time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)
)

// check returns p's mechanism if p keeps to everything that the analyst signed.
func (p *Plan) check(q *query.Signed) (*mechanism.Mechanism, error) {
	if p.Query != q.ID {
		return nil, fmt.Errorf("the plan is for query %s, not %s", p.Query, q.ID)
	}
	m, err := mechanism.New(p.Mechanism, len(q.Buckets), q.MaxBuckets)
	if err == nil {
		err = cmp.Or(p.checkEpochs(q), p.Deadlines.check(q.Budget.Latency), p.checkRates(q.Query))
	}
	if err == nil {
		err = cmp.Or(p.checkBudget(q.Budget, m), p.checkParameters(q.Query, m))
	}
	if err != nil {
		return nil, fmt.Errorf("plan revision %d of query %q: %w", p.Revision, q.Name, err)
	}
	return m, nil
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
	case p.Until == 0 || p.Until-p.First > durationEpochs(q.Query):
		return fmt.Errorf("it runs for longer than the query's duration of %s", q.Duration)
	case q.Start(p.First).After(q.Created.Add(q.Every.Std() + startWithin)):
		return protocol.Invalidf("it starts at %s, too long after the query was signed at %s; check the analyst's and the aggregator's clocks, and submit the query again",
			q.Start(p.First).Format(time.RFC3339), q.Created.Format(time.RFC3339))
	}
	return nil
}

// durationEpochs is ⌈duration/every⌉.
func durationEpochs(q *query.Query) query.Epoch {
	return query.Epoch((q.Duration + q.Every - 1) / q.Every)
}

func (d Deadlines) check(latency protocol.Duration) error {
	switch {
	case d.Evaluate < 0 || d.Evaluate >= d.SendFrom || d.SendFrom >= d.SendUntil || d.SendUntil >= d.Seal || d.Seal > maxSeal:
		return fmt.Errorf("its deadlines (%s, %s, %s, %s) break 0 ≤ evaluate < send_from < send_until < seal ≤ %s", d.Evaluate, d.SendFrom, d.SendUntil, d.Seal, maxSeal)
	case min(d.SendFrom-d.Evaluate, d.SendUntil-d.SendFrom, d.Seal-d.SendUntil) < leastGap:
		return fmt.Errorf("its deadlines (%s, %s, %s, %s) are less than %s apart", d.Evaluate, d.SendFrom, d.SendUntil, d.Seal, leastGap)
	case latency != 0 && d.Seal > latency:
		return fmt.Errorf("it seals after %s, later than the budget's latency of %s", d.Seal, latency)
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

func (p *Plan) checkBudget(b query.Budget, m *mechanism.Mechanism) error {
	if b.Epsilon != 0 && m.Epsilon() > b.Epsilon {
		return fmt.Errorf("its ε of %.6f is over the budget's %v", m.Epsilon(), b.Epsilon)
	}
	if b.EpsilonZK == 0 {
		return nil
	}
	// ε_zk grows with s, so the stratum sampled most decides.
	zk, defined := m.EpsilonZK(slices.Max(p.S).Float())
	if !defined {
		return errors.New("the budget sets epsilon_zk, which needs two-coin and every sampling rate under 1")
	}
	if zk > b.EpsilonZK {
		return fmt.Errorf("its ε_zk of %.6f is over the budget's %v", zk, b.EpsilonZK)
	}
	return nil
}

func (p *Plan) checkParameters(q *query.Query, m *mechanism.Mechanism) error {
	if q.Parameters == nil {
		return nil
	}
	want, err := byHand(q)
	if err != nil {
		return err
	}
	got := p.Mechanism
	if want.Kind == mechanism.Subset && max(got.A, want.A)-min(got.A, want.A) <= roundingSlack && m.Epsilon() <= q.Parameters.Epsilon {
		got.A = want.A
	}
	if got != want {
		return errors.New("its mechanism is not the one that the query's [parameters] set")
	}
	return nil
}
