package display

import (
	"fmt"
	"strings"

	"privapprox/roles/client"
)

const checkIDs = "Check each ID with its operator, and not through the fleet's owner: " +
	"whoever runs two of these proxies can read the true bins."

// SummingProxies lists proxies, with each ID whole on a line of its own.
func SummingProxies(indent string, proxies []client.SummingProxy) string {
	var out strings.Builder
	for _, proxy := range proxies {
		out.WriteString(Hang(indent, proxy.Operator) + indent + "  " + proxy.ID + "\n")
	}
	return out.String()
}

// Consent tells an owner what joining with --allow-summed has allowed.
func Consent(policy client.Policy) string {
	operators := make(map[string]bool)
	for _, proxy := range policy.SummingProxies {
		operators[proxy.Operator] = true
	}
	if len(operators) == 0 {
		return Wrap("Warning: the invite lists no proxy for this client, so it answers no summed query. " +
			`Once the fleet has proxies of 2 operators, "privapprox preview" on a summed query shows how to consent.`)
	}
	text := Wrap(fmt.Sprintf("For a summed query, the true bin leaves in two halves, at a further ε of up to %g a day. "+
		"These proxies may hold one each:", policy.MaxSummedEpsilonPerDay))
	text += SummingProxies("    ", policy.SummingProxies) + Wrap(checkIDs)
	if len(operators) < 2 {
		text += Wrap("Warning: the invite lists too few. The client answers no summed query " +
			"until you add a proxy of a second operator to summing_proxies in policy.toml.")
	}
	return text
}

// suggestedConsent leaves the lines unwrapped, so that they can be pasted.
func suggestedConsent(lines string) string {
	if lines == "" {
		return ""
	}
	text := "\n" + Wrap(`To consent to summed queries, put these lines in policy.toml, above "# end of policy". `+checkIDs) + "\n"
	for line := range strings.SplitSeq(lines, "\n") {
		text += Clean(line) + "\n"
	}
	return text
}

// summedLedger says what summed queries have cost, alone and with the local ones.
func summedLedger(l *client.Ledger) string {
	s := l.Summed
	if s == nil {
		return ""
	}
	text := fmt.Sprintf("On summed queries it has spent ε = %s of %g in that time, at δ = %g. These add up in ρ, "+
		"of which %.4g is spent and %.4g left: room for a query of ε = %s.",
		Epsilon(s.EpsilonSpent), s.MaxEpsilonPerDay, s.Delta, s.RhoSpent, s.RhoLeft, epsilonLeft(s.EpsilonLeft))
	if s.RhoSpent > 0 {
		text += fmt.Sprintf(" All of it frees up within %s more of running time.", s.AllFreedIn)
	}
	if s.MaxEpsilonTotal != nil {
		text += fmt.Sprintf(" Their total is ε = %s of %g.", Epsilon(s.EpsilonTotal), *s.MaxEpsilonTotal)
	} else {
		text += " No max_summed_epsilon_total caps their total."
	}
	if s.RhoSpent > 0 && l.EpsilonSpent > 0 {
		text += fmt.Sprintf(" Both kinds together cost ε = %s in the last 24 hours.", Epsilon(l.EpsilonSpent+s.EpsilonSpent))
	}
	return Wrap(text)
}

// summedPreview says what would leave the device, who would hold it, and what it costs.
func summedPreview(p *client.Preview) string {
	text := previewField("Sends", "the true bin, with no noise, in two halves. Either half alone says nothing. "+
		"Two proxies hold one each, and add noise only to the sum over many devices. "+
		"If their operators put the halves together, they see the true bin.")
	if len(p.Summed.Holders) == 0 {
		text += previewField("Held by", "nobody: the policy allows no pair of proxies")
	} else {
		text += previewField("Held by", "two of these, of different operators:") + SummingProxies(strings.Repeat(" ", 9), p.Summed.Holders)
	}
	return text + previewField("Cost", fmt.Sprintf("ε = %s an answer (ρ = %.4g), at δ = %g, while one of the two is honest",
		Epsilon(p.Epsilon), p.Summed.Rho, p.Summed.Delta)) +
		previewField("", fmt.Sprintf("ε = %s a day at most, against a cap of %g, under which a query of %s still fits",
			Epsilon(p.EpsilonPerDay), p.MaxEpsilonPerDay, epsilonLeft(p.EpsilonLeft)))
}
