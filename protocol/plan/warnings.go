package plan

import (
	"fmt"
	"slices"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

// Warnings says how the results would disappoint, on a fleet of known size.
func (p *Proposal) Warnings(q *query.Query) (warnings []string) {
	moreEpsilon := "more ε"
	if q.Mode == query.Summed {
		moreEpsilon = "a higher epsilon_per_day"
	}
	if even := 1 / float64(max(len(q.Buckets), 2)); p.FractionError > even/2 {
		warnings = append(warnings, fmt.Sprintf("The noise would drown the signal. "+
			"An average bucket holds %.3g%% of the devices, and its error is ±%.1f points. "+
			"Use a longer window, %s or fewer buckets.", 100*even, 100*p.FractionError, moreEpsilon))
	}
	switch {
	case !p.ClearsMinBatch && slices.Min(p.S) < mechanism.One && q.Population == 0:
		warnings = append(warnings, fmt.Sprintf("With about %.0f answers, sampling can take epochs under the minimum batch. "+
			"Those are left out, so the counts of the others come out too high, which their errors do not cover. "+
			"Sample more devices, or state the population.", p.Answers))
	case !p.ClearsMinBatch:
		warnings = append(warnings, fmt.Sprintf("With about %.0f answers, epochs can fall under the minimum batch, "+
			"and those are left out.", p.Answers))
	case q.Strata != nil && !p.StrataClear:
		warnings = append(warnings, "A stratum can fall under the minimum batch. "+
			"Its answers are then left out, and the window is degraded.")
	}
	return warnings
}
