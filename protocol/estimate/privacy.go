package estimate

import (
	"cmp"
	"encoding/json"
	"math"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
)

// Privacy is what answering costs a device. Its fields are described at [scheme.Privacy].
type Privacy scheme.Privacy

// MarshalJSON writes a summed query's local figures as null, since 0 would claim perfect privacy.
func (p Privacy) MarshalJSON() ([]byte, error) {
	if p.Summed == nil {
		return json.Marshal(scheme.Privacy(p))
	}
	return json.Marshal(struct {
		Epsilon       *float64 `json:"epsilon"`
		EpsilonPerDay *float64 `json:"epsilon_per_day"`
		SmallestGroup *int64   `json:"smallest_group"`
		scheme.Privacy
	}{Privacy: scheme.Privacy(p)})
}

// PrivacyOf gives the figures for answers to q under m at sampling rate s, each
// of which hides in a group of at least smallestGroup (0 if unknown).
func PrivacyOf(q *query.Query, m *mechanism.Mechanism, s float64, smallestGroup int64) Privacy {
	return Privacy(scheme.Local{Mechanism: m}.Privacy(q, s, smallestGroup))
}

// exposure knows the worst of each figure over a changing set of schemes and
// sampling rates, without visiting them.
type exposure struct {
	// The figures per day and after shuffling grow with the cost, so the costliest scheme is the worst for them too.
	costs  *multiset[cost]
	zk, dp *multiset[float64] // +Inf stands for no bound at all
	groups *multiset[int64]   // each epoch's smallest group
	latest use                // most epochs repeat it, and its figures are slow to compute
}

// use is a scheme at a sampling rate, with its figures.
type use struct {
	cost   cost
	rate   mechanism.Prob
	zk, dp float64
}

type cost struct {
	amount float64
	params mechanism.Params
}

func newExposure() exposure {
	higher := func(a, b float64) bool { return a > b }
	return exposure{
		costs: newMultiset(func(a, b cost) bool { return a.amount > b.amount }),
		zk:    newMultiset(higher), dp: newMultiset(higher), groups: newMultiset(cmp.Less[int64]),
	}
}

// expose adds (sign 1) or removes (sign −1) a use of a scheme that prepare has checked.
func (s *Sum) expose(params mechanism.Params, rate mechanism.Prob, sign int64) {
	e := &s.exposure
	if e.latest.cost.params != params || e.latest.rate != rate {
		used, _ := s.scheme(params)
		figures := used.Privacy(s.query, rate.Float(), 0)
		e.latest = use{cost{used.Cost().Amount, params}, rate, orInfinity(figures.EpsilonZK), orInfinity(figures.EpsilonDP)}
	}
	e.costs.change(e.latest.cost, sign)
	e.zk.change(e.latest.zk, sign)
	e.dp.change(e.latest.dp, sign)
}

func orInfinity(epsilon *float64) float64 {
	if epsilon == nil {
		return math.Inf(1)
	}
	return *epsilon
}

func finite(epsilon float64) *float64 {
	if math.IsInf(epsilon, 1) {
		return nil
	}
	return &epsilon
}

// privacy is the worst of each figure over the Sum's revisions and strata.
func (s *Sum) privacy() Privacy {
	e := s.exposure
	if e.costs.empty() && s.query.Mode == query.Summed { // no epoch says more than the budget does
		if choice, err := scheme.Choose(s.query); err == nil {
			budgeted, _ := choice.At(1)
			return Privacy(budgeted.Privacy(s.query, 1, 0))
		}
	}
	if e.costs.empty() {
		return Privacy{Delta: scheme.Delta, SmallestGroup: e.groups.first()}
	}
	costliest, _ := s.scheme(e.costs.first().params) // Add has checked it.
	worst := costliest.Privacy(s.query, 1, e.groups.first())
	worst.EpsilonZK = finite(e.zk.first())
	worst.EpsilonDP = finite(e.dp.first())
	worst.FailedOver = s.failedOver
	return Privacy(worst)
}
