package plan

import (
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

// highestRates returns the most that each stratum may be sampled.
func highestRates(q *query.Query) []mechanism.Prob {
	rates := make([]mechanism.Prob, q.StratumCount())
	for i := range rates {
		switch {
		case q.Strata != nil && len(q.Strata.S) > 0:
			rates[i] = mechanism.ProbOf(q.Strata.S[i])
		case q.Parameters != nil:
			rates[i] = mechanism.ProbOf(q.Parameters.S)
		default:
			rates[i] = mechanism.One
		}
	}
	return rates
}

func ratesByHand(q *query.Query) bool {
	return q.Parameters != nil || (q.Strata != nil && len(q.Strata.S) > 0)
}

func probs(rates []float64) []mechanism.Prob {
	rounded := make([]mechanism.Prob, len(rates))
	for i, s := range rates {
		rounded[i] = mechanism.ProbOf(s)
	}
	return rounded
}

func floats(rates []mechanism.Prob) []float64 {
	exact := make([]float64, len(rates))
	for i, s := range rates {
		exact[i] = s.Float()
	}
	return exact
}
