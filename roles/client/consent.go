package client

import (
	"fmt"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/fleet"
	"privapprox/protocol/summed"
	"privapprox/protocol/tomlfile"
)

// SummingProxy is a proxy that a device's owner trusts with a half of the true
// bin. The owner trusts that no two operators on the list put their halves together.
type SummingProxy struct {
	// ID is a peer ID. As shorthand it lets a bare "*" be refused with the reason.
	ID       string `toml:"id,shorthand" json:"id"`
	Operator string `toml:"operator" json:"operator"`
}

// AllowSummed consents to summed queries through the proxies that a manifest
// lists for a cell, in place of any earlier consent.
func (p *Policy) AllowSummed(manifest *fleet.Manifest, cell string) {
	p.SummingProxies = nil
	for _, proxy := range p.trusted(manifest.Proxies, cell) {
		p.SummingProxies = append(p.SummingProxies, SummingProxy{proxy.ID.String(), proxy.Operator})
	}
}

// consent returns the summing proxies that the list of proxies allows too.
func (p Policy) consent() summed.Consent {
	consent := make(summed.Consent)
	for _, proxy := range p.SummingProxies {
		if id, err := peer.Decode(proxy.ID); err == nil && allows(p.Proxies, proxy.ID) {
			consent[id] = operatorKey(proxy.Operator)
		}
	}
	return consent
}

// operatorKey keeps case and spaces from making two operators of one.
func operatorKey(name string) string { return strings.ToLower(strings.Join(strings.Fields(name), " ")) }

// checkSummingProxies also puts each ID into its usual form.
func checkSummingProxies(file *tomlfile.File, proxies []SummingProxy) error {
	for i, proxy := range proxies {
		key := fmt.Sprintf("summing_proxies[%d]", i)
		id, err := peer.Decode(proxy.ID)
		switch {
		case proxy.ID == everything:
			return file.Errorf(key, `summing_proxies cannot hold "*", since whoever picks the proxies could read the true bins; `+
				"list each by its peer ID")
		case err != nil:
			return file.Errorf(key, "%q in summing_proxies is not a peer ID; ask the proxy's operator for it", proxy.ID)
		case operatorKey(proxy.Operator) == "":
			return file.Errorf(key, `proxy %s in summing_proxies has no operator; write { id = "%[1]s", operator = "NAME" }`, id)
		case slices.ContainsFunc(proxies[:i], func(other SummingProxy) bool { return other.ID == id.String() }):
			return file.Errorf(key, "proxy %s is in summing_proxies twice; keep one", id)
		}
		proxies[i].ID = id.String()
	}
	return nil
}

// consentLines returns the key summing_proxies as a policy file has it.
func consentLines(proxies []SummingProxy) string {
	lines := "summing_proxies = [\n"
	for _, proxy := range proxies {
		lines += fmt.Sprintf("  { id = %s, operator = %s },\n", tomlString(proxy.ID), tomlString(proxy.Operator))
	}
	return lines + "]"
}
