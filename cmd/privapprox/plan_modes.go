package main

import (
	"math"
	"slices"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
)

// mostLocalEpsilon is the highest ceiling on one answer that a query can set.
const mostLocalEpsilon = 20

// compareModes plans the query in both modes, at its own ε a day and at some others.
func (p *plannedQuery) compareModes(f plan.Fleet) []display.ModeErrors {
	f.Devices = []float64{p.devices}
	own := p.Query.Budget.EpsilonPerDay
	if p.Privacy.Summed == nil {
		own = math.Ceil(100*plan.DailyEpsilon(p.Query, p.Privacy.Epsilon, 1)-1e-6) / 100
	}
	budgets := []float64{1, 4, 10, 100, own}
	slices.Sort(budgets)
	var rows []display.ModeErrors
	for _, perDay := range slices.Compact(budgets) {
		rows = append(rows, display.ModeErrors{
			EpsilonPerDay: perDay,
			Local:         errorInMode(*p.Query, query.Local, perDay, f),
			Summed:        errorInMode(*p.Query, query.Summed, perDay, f),
			Own:           perDay == own,
		})
	}
	return rows
}

// errorInMode is q's fraction error when every device answers and ε a day is the
// only ceiling. It is nil if the mode does not take that query, budget or fleet.
func errorInMode(q query.Query, mode string, perDay float64, f plan.Fleet) *float64 {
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
	proposal, err := plan.Propose(filled, f)
	if err != nil {
		return nil
	}
	return &proposal.FractionError
}
