package plan

import (
	"fmt"
	"math"

	"privapprox/protocol/query"
)

// helpful is the part of the error that a change must get under to be advised.
const helpful = 0.8

// change is one edit of a query.
type change struct {
	words string
	apply func(*query.Query)
}

// changes lists the edits that might lower q's error, when its plan costs so much ε a day.
func changes(q *query.Query, perDay float64) []change {
	b := q.Budget
	half := (len(q.Buckets) + 1) / 2
	moreEpsilon := change{fmt.Sprintf("epsilon = %g", 2*b.Epsilon), func(q *query.Query) { q.Budget.Epsilon *= 2 }}
	if q.Mode == query.Summed {
		moreEpsilon = change{fmt.Sprintf("epsilon_per_day = %g", 2*b.EpsilonPerDay), func(q *query.Query) { q.Budget.EpsilonPerDay *= 2 }}
	}
	list := []change{
		{fmt.Sprintf("window = %q", 4*q.Window), func(q *query.Query) { q.Window *= 4 }},
		moreEpsilon,
		{"no budget.error", func(q *query.Query) { q.Budget.Error = 0 }},
		{"no budget.answers, bytes or latency", func(q *query.Query) { liftCeilings(q, nil) }},
		{fmt.Sprintf("fewer buckets, %d", half), func(q *query.Query) { q.Buckets = q.Buckets[:half] }},
		{"the planner's own grid", func(q *query.Query) { q.Grid = 0 }},
		{"no quantiles", func(q *query.Query) { q.Quantiles = nil }},
		{"no [groups]", func(q *query.Query) { q.Groups = nil }},
	}
	if q.Parameters != nil {
		list = append(list, change{"s = 1", func(q *query.Query) { q.Parameters.S = 1 }})
	}
	if q.Mode != query.Summed {
		perDay = math.Round(100*perDay) / 100
		list = append(list, change{fmt.Sprintf("mode = %q at the same ε a day", query.Summed), func(q *query.Query) {
			q.Mode = query.Summed
			q.Parameters = nil
			q.Budget.Epsilon = 0
			q.Budget.EpsilonZK = 0
			q.Budget.EpsilonPerDay = perDay
		}})
	}
	return list
}

// advice plans each change to q, and lists those that help with the error that each gives.
func (p *Proposal) advice(q *query.Query) (found []string) {
	for _, c := range changes(q, DailyEpsilon(q, p.Scheme.Cost().Amount, 1)) {
		changed := q.WithDefaults()
		c.apply(changed)
		if changed = changed.WithDefaults(); changed.Check() != nil {
			continue
		}
		other, err := Propose(changed, p.fleet)
		if err == nil && other.typicalError < helpful*p.typicalError {
			found = append(found, fmt.Sprintf("%s gives %s", c.words, plusMinus(q, other.typicalError)))
		}
	}
	return found
}

// plusMinus writes an error in the query's unit, or that of a fraction in points.
func plusMinus(q *query.Query, halfWidth float64) string {
	if q.Range == nil {
		return fmt.Sprintf("±%.1f points", 100*halfWidth)
	}
	return "±" + inUnit(q, roundUp(halfWidth))
}
