package main

import (
	"math"
	"slices"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
)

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
		row := display.ModeErrors{EpsilonPerDay: perDay, Own: perDay == own}
		local := plan.ErrorInMode(*p.Query, query.Local, perDay, f)
		summed := plan.ErrorInMode(*p.Query, query.Summed, perDay, f)
		if p.Query.Range == nil {
			row.Local, row.Summed = local, summed
		} else {
			row.LocalMean, row.SummedMean = local, summed
		}
		rows = append(rows, row)
	}
	return rows
}
