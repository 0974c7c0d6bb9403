package testnet

import (
	"fmt"
	"slices"
	"strings"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/protocol/tomlfile"
)

// Fault is a way in which part of a testnet fails or misbehaves.
type Fault string

// The faults. Any can be combined. The last two do nothing to a local query.
const (
	// ProxyDown stops the last proxy after the first epoch.
	ProxyDown Fault = "proxy-down"
	// ProxyTamper has the first proxy alter a fifth of its shares.
	ProxyTamper Fault = "proxy-tamper"
	// ProxyDrop has the second proxy acknowledge a fifth of its shares and drop them.
	ProxyDrop Fault = "proxy-drop"
	// ProxyReplay has the first proxy resend runs, relabel old shares and invent new ones.
	ProxyReplay Fault = "proxy-replay"
	// ClientDuplicate has a tenth of the devices, each alone, answer many times.
	ClientDuplicate Fault = "client-duplicate"
	// ClientMalformed has another tenth send malformed answers. The truth leaves them out.
	ClientMalformed Fault = "client-malformed"
	// Restart stops and starts nodes of every role, at random, between the phases of epochs.
	Restart Fault = "restart"
	// ClientInvalidProof has a third tenth of the devices send summed reports that count
	// many times over, and so fail their proof. The truth leaves them out.
	ClientInvalidProof Fault = "client-invalid-proof"
	// ProxyAlterSum has the first proxy change its sums, slightly and grossly in turn.
	ProxyAlterSum Fault = "proxy-alter-sum"
)

// Faults returns every Fault.
func Faults() []Fault {
	return []Fault{
		ProxyDown, ProxyTamper, ProxyDrop, ProxyReplay, ClientDuplicate, ClientMalformed, Restart,
		ClientInvalidProof, ProxyAlterSum,
	}
}

// FaultReport says what one fault did.
type FaultReport struct {
	Fault Fault
	// Count is of proxies stopped; shares altered, dropped, or relabelled and
	// invented; answers beyond a device's first; malformed answers; restarts;
	// invalid reports; or sums altered.
	Count int64
	// Text says it in full.
	Text string
}

func (c Config) has(f Fault) bool { return slices.Contains(c.Faults, f) }

func (c Config) checkFaults() error {
	var names []string
	for _, f := range Faults() {
		names = append(names, string(f))
	}
	for _, f := range c.Faults {
		if slices.Contains(names, string(f)) {
			continue
		}
		if nearest := tomlfile.Nearest(string(f), names); nearest != "" {
			return protocol.Invalidf("there is no fault %q; did you mean %q?", f, nearest)
		}
		return protocol.Invalidf("there is no fault %q; use one of %s", f, strings.Join(names, ", "))
	}
	if c.has(ProxyDown) && c.Proxies == c.Shares {
		return protocol.Invalidf("%s needs a proxy to spare, but %d shares need all %d; use --proxies %d",
			ProxyDown, c.Shares, c.Proxies, c.Shares+1)
	}
	return nil
}

// faultWarnings says where the faults cost more accuracy than they otherwise would, or do nothing.
func (c Config) faultWarnings() (warnings []string) {
	summed := c.Query.Mode == query.Summed
	for _, f := range []Fault{ClientInvalidProof, ProxyAlterSum} {
		if c.has(f) && !summed {
			warnings = append(warnings, fmt.Sprintf(`%s does nothing to a local query; give --query a file with mode = "summed"`, f))
		}
	}
	if c.has(ProxyDrop) && !summed && c.Shares == 2 && (c.Proxies == 2 || c.has(ProxyDown)) {
		warnings = append(warnings, fmt.Sprintf("with only two proxies up, shares that one drops look like shares that the other invents: "+
			"under %s counts will be low, and their errors widen for either", ProxyDrop))
	}
	return warnings
}

// conduct returns the fault that a device, given by index, takes part in, if any.
func (c Config) conduct(device int) Fault {
	switch {
	case device%10 == 0 && c.has(ClientDuplicate):
		return ClientDuplicate
	case device%10 == 1 && c.has(ClientMalformed):
		return ClientMalformed
	case device%10 == 2 && c.has(ClientInvalidProof) && c.Query.Mode == query.Summed:
		return ClientInvalidProof
	}
	return ""
}

// inTruth reports whether the truth counts a device, given by index.
func (c Config) inTruth(device int) bool {
	return c.conduct(device) == "" || c.conduct(device) == ClientDuplicate
}

// divide groups the devices' indices by their conduct.
func (c Config) divide(devices int) (map[Fault][]int, error) {
	if devices < 10 && (c.has(ClientDuplicate) || c.has(ClientMalformed) || c.has(ClientInvalidProof)) {
		return nil, protocol.Invalidf("a client fault takes a tenth of the devices, but there are only %d; use 10 or more", devices)
	}
	byConduct := make(map[Fault][]int)
	for device := range devices {
		byConduct[c.conduct(device)] = append(byConduct[c.conduct(device)], device)
	}
	return byConduct, nil
}
