package main

import (
	"fmt"
	"math"
	"slices"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/protocol/estimate"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/summed"
	"privapprox/roles/client"
)

// schemeFacts is what the commands say of a plan that depends on the kind of query.
type schemeFacts struct {
	privacy  estimate.Privacy
	method   string  // how devices answer, in words
	a, b     float64 // the chance of a 1 where the truth is 1, and where it is 0
	variance float64 // σ² of one proxy's noise
	// allowed returns how many answers a day a policy pays for, or why it refuses them all.
	allowed func(client.Policy) (float64, error)
	// dailyCap gives that policy's key and value.
	dailyCap  func(client.Policy) string
	budgetKey string // the key of the query that lowers its cost
}

// factsOf is the commands' only switch on the kind of query.
func factsOf(q *query.Query, p *plan.Proposal) schemeFacts {
	q = q.WithGrid(p.Grid)
	switch s := p.Scheme.(type) {
	case scheme.Local:
		return schemeFacts{
			privacy: estimate.PrivacyOf(q, s.Mechanism, slices.Max(p.S).Float(), p.SmallestGroup),
			method:  display.LocalMethod(q, p.Mechanism, s.A()),
			a:       s.A(), b: s.B(),
			allowed: func(policy client.Policy) (float64, error) {
				answers := math.Floor(math.Round(policy.MaxEpsilonPerDay*1e6) / float64(s.MicroEpsilon()))
				return answers, policy.Permits(q, s.Mechanism)
			},
			dailyCap: func(policy client.Policy) string {
				return fmt.Sprintf("max_epsilon_per_day = %g", policy.MaxEpsilonPerDay)
			},
			budgetKey: "epsilon",
		}
	case scheme.Summed:
		return schemeFacts{
			privacy: estimate.Privacy(s.Privacy(q, 1, 0)),
			method:  display.SummedMethod(math.Sqrt(s.Variance())),
			a:       1, variance: s.Variance(),
			allowed: func(policy client.Policy) (float64, error) {
				return float64(summed.PicoRho(policy.MaxSummedEpsilonPerDay) / s.PicoRho()), policy.PermitsRows(q)
			},
			dailyCap: func(policy client.Policy) string {
				return fmt.Sprintf("max_summed_epsilon_per_day = %g", policy.MaxSummedEpsilonPerDay)
			},
			budgetKey: "epsilon_per_day",
		}
	default:
		panic(fmt.Sprintf("the commands cannot describe %T", s))
	}
}
