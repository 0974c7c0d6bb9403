package plan

import (
	"fmt"
	"slices"
	"strings"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

// Warnings says how the results would disappoint, on a fleet of known size.
// q is the query that was given to Propose.
func (p *Proposal) Warnings(q *query.Query) (warnings []string) {
	if drowned := p.drowned(q); drowned != "" {
		advice := "No one change to the query would help much; it needs more devices."
		if found := p.advice(q); len(found) > 0 {
			advice = "What would help: " + strings.Join(found, "; ") + "."
		}
		warnings = append(warnings, "The noise would drown the signal. "+drowned+" "+advice)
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

// drowned describes an error of over a tenth of the range, or of over half an average bucket. Otherwise it is "".
func (p *Proposal) drowned(q *query.Query) string {
	whose, devices := "The mean's", "the devices"
	if q.Groups != nil {
		whose, devices = "In groups of one size, a mean's", "a group's devices"
	}
	switch even := 1 / float64(max(len(q.Buckets), 2)); {
	case q.Range != nil && p.typicalError > (q.Range[1]-q.Range[0])/10:
		return fmt.Sprintf("%s error is %s, over a tenth of the range.", whose, plusMinus(q, p.typicalError))
	case q.Range == nil && p.typicalError > even/2:
		return fmt.Sprintf("An average bucket holds %.3g%% of %s, and its error is %s.", 100*even, devices, plusMinus(q, p.typicalError))
	}
	return ""
}
