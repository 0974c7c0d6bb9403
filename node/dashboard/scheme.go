package dashboard

import (
	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
)

// publishedCost is the cost of one answer at sampling rate s, rounded up as a window will show it.
func publishedCost(q *query.Query, kind scheme.Scheme, s float64) float64 {
	if local, ok := kind.(scheme.Local); ok {
		return estimate.PrivacyOf(q, local.Mechanism, s, 0).Epsilon
	}
	return kind.Cost().Amount
}
