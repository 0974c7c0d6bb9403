package display

import (
	"fmt"

	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
)

// SummedMethod says how a summed query is answered. sigma is that of one proxy's noise.
func SummedMethod(sigma float64) string {
	return fmt.Sprintf("summed: a device splits its true bucket between two proxies, "+
		"and each adds noise with σ = %.3g to every count of a batch.", sigma)
}

// summedCost says what a summed query costs a device, and what that rests on.
func summedCost(q *query.Query, p *scheme.SummedPrivacy) string {
	return fmt.Sprintf("A device spends at most ε = %s in any 24 hours, and %s on one answer, at δ = %g. "+
		"That holds while one of its two proxies is honest: together they see its true %s. "+
		"It answers only if its owner allows summed queries.", Epsilon(p.EpsilonPerDay), Epsilon(p.Epsilon), p.Delta, secret(q))
}
