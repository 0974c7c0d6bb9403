package client

import (
	"privapprox/protocol"
	"privapprox/protocol/summed"
	"privapprox/roles/client/internal/state"
)

// SummedLedger is a device's spending on summed queries. It adds up in ρ. Each ε
// is that of a sum of ρ, at Delta, so these ε neither add nor subtract.
type SummedLedger struct {
	Delta            float64 `json:"delta"`
	MaxEpsilonPerDay float64 `json:"max_epsilon_per_day"`
	// These are over the last day. EpsilonLeft is the budget of one more query that would fit.
	RhoSpent     float64           `json:"rho_spent"`
	RhoLeft      float64           `json:"rho_left"`
	EpsilonSpent float64           `json:"epsilon_spent"`
	EpsilonLeft  float64           `json:"epsilon_left"`
	AllFreedIn   protocol.Duration `json:"all_freed_in"`
	// These are over all time. The last two are nil without max_summed_epsilon_total.
	RhoTotal        float64  `json:"rho_total"`
	EpsilonTotal    float64  `json:"epsilon_total"`
	MaxEpsilonTotal *float64 `json:"max_epsilon_total"`
	RhoTotalLeft    *float64 `json:"rho_total_left"`
	// Queries are the summed ones of the last 30 days, latest last.
	Queries []LedgerQuery `json:"queries"`
}

func newSummedLedger(account state.Account, device state.Device, policy Policy) *SummedLedger {
	l := &SummedLedger{
		Delta: summed.Delta, MaxEpsilonPerDay: policy.MaxSummedEpsilonPerDay, MaxEpsilonTotal: policy.MaxSummedEpsilonTotal,
	}
	charges := chargesOf(account, device)
	var spent int64
	for _, charge := range charges {
		spent += charge.Amount
		l.AllFreedIn = freedIn(charge)
	}
	caps := policy.summedCaps()
	total := account.Totals[device.ID].Micro
	l.RhoSpent = fromPico(spent)
	l.RhoLeft = fromPico(max(caps.Day-spent, 0))
	l.RhoTotal = fromPico(total)
	l.EpsilonSpent = summed.Epsilon(l.RhoSpent)
	l.EpsilonLeft = summed.Epsilon(l.RhoLeft)
	l.EpsilonTotal = summed.Epsilon(l.RhoTotal)
	if l.MaxEpsilonTotal != nil {
		l.RhoTotalLeft = new(fromPico(max(caps.Total-total, 0)))
	}
	l.Queries = ledgerQueries(account, charges, summed.EpsilonOfPico)
	return l
}

func fromPico(rho int64) float64 { return float64(rho) / summed.Pico }

// summedEpsilons remembers the ε of each amount of ρ. Finding one takes a search,
// and a gateway's devices have spent few different amounts.
type summedEpsilons map[int64]float64

func (known summedEpsilons) of(picoRho int64) float64 {
	if _, ok := known[picoRho]; !ok {
		known[picoRho] = summed.EpsilonOfPico(picoRho)
	}
	return known[picoRho]
}
