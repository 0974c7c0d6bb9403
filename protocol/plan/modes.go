package plan

import "privapprox/protocol/query"

// mostLocalEpsilon is the highest ceiling on one answer that a query can set.
const mostLocalEpsilon = 20

// ErrorInMode is q's Proposal.Error when every device answers and ε a day is the
// only ceiling. Each mode gets its own grid, unless q sets one. It is nil if the mode
// does not take that query, budget or fleet.
func ErrorInMode(q query.Query, mode string, perDay float64, f Fleet) *float64 {
	q.Mode = mode
	q.Parameters = nil
	q.Budget = query.Budget{Confidence: q.Budget.Confidence, EpsilonPerDay: perDay}
	if mode == query.Local {
		q.Budget.Epsilon = mostLocalEpsilon
	}
	if q.Strata != nil {
		q.Strata = &query.Strata{By: q.Strata.By, Values: q.Strata.Values}
	}
	filled := q.WithDefaults()
	if filled.Check() != nil {
		return nil
	}
	proposal, err := Propose(filled, f)
	if err != nil {
		return nil
	}
	return &proposal.Error
}
