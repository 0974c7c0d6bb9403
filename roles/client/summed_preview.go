package client

import (
	"math"
	"slices"

	"privapprox/protocol/fleet"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/summed"
)

// SummedPreview is what a Preview adds for a summed query.
type SummedPreview struct {
	// Holders are the proxies that could get a half of the true bin: two of them, of different operators.
	Holders []SummingProxy `json:"holders"`
	// SuggestedConsent is as in a Status.
	SuggestedConsent string `json:"suggested_consent,omitempty"`
	// Rho is the cost of one answer. Every ε of the Preview but its Total is at Delta.
	Rho   float64 `json:"rho"`
	Delta float64 `json:"delta"`
	// EpsilonAfterADay is the most that one more day could take the summed total to.
	EpsilonAfterADay float64 `json:"epsilon_after_a_day"`
}

// describe goes by the newest manifest. Which pair gets a report depends on who is connected then.
func (s summing) describe(p *Preview, q *query.Query, deadlines plan.Deadlines, o owned) error {
	l := newSummedLedger(o.snapshot.Summed, o.device, o.policy)
	rho := fromPico(s.PicoRho())
	daily := rho * float64(q.DailyEpochs())
	affordable := s.caps(o.policy).Day / s.PicoRho()
	added := min(daily, rho*float64(affordable))
	if l.RhoTotalLeft != nil {
		added = min(added, *l.RhoTotalLeft)
	}
	p.Epsilon = summed.Epsilon(rho)
	p.EpsilonPerDay = summed.Epsilon(daily)
	p.MaxEpsilonPerDay = l.MaxEpsilonPerDay
	p.EpsilonLeft = l.EpsilonLeft
	manifest := o.history.Latest()
	p.Summed = &SummedPreview{
		Holders: []SummingProxy{}, SuggestedConsent: o.policy.suggestConsent(manifest, o.certificate.Cell),
		Rho: rho, Delta: summed.Delta, EpsilonAfterADay: summed.Epsilon(l.RhoTotal + added),
	}
	pairs, err := o.policy.pairs(o.history, manifest, o.certificate.Cell, 0)
	if err != nil {
		return err
	}
	p.Summed.Holders = holders(o.policy, pairs)
	if o.certificate.Slots > 1 {
		p.note("A gateway that runs late voids its reports, which the proxies and the analyst can see; ε does not cover that.")
	}
	if affordable < q.DailyEpochs() {
		p.noteDailyCap(float64(affordable), q)
	}
	if l.RhoTotalLeft != nil {
		p.noteTotalCap("max_summed_epsilon_total", math.Floor(*l.RhoTotalLeft/rho))
	}
	if l.RhoLeft < rho {
		p.note(tooLittleLeft)
	}
	return loadOf(q, s.Mechanism, deadlines).fits(load{}, o.certificate.Slots, q, deadlines)
}

func holders(policy Policy, pairs []summed.Allowed) []SummingProxy {
	return slices.DeleteFunc(slices.Clone(policy.SummingProxies), func(proxy SummingProxy) bool {
		return !slices.ContainsFunc(pairs, func(allowed summed.Allowed) bool {
			pair := allowed.Pair()
			return pair[summed.First].String() == proxy.ID || pair[summed.Second].String() == proxy.ID
		})
	})
}

// suggestConsent returns the lines with which an owner who has not consented could.
// It never offers to replace a list, since that is what a dishonest manifest would want.
func (p Policy) suggestConsent(manifest *fleet.Manifest, cell string) string {
	if len(p.SummingProxies) > 0 || manifest.Shares != 2 || fleet.Operators(p.trusted(manifest.Proxies, cell)) < 2 {
		return ""
	}
	p.AllowSummed(manifest, cell)
	return consentLines(p.SummingProxies)
}
