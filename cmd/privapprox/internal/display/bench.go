package display

import (
	"fmt"

	"privapprox/testnet"
)

// Measurement is one row of the table of benchmarks; the first has the heading too.
func Measurement(m testnet.Measurement, first bool) (text string) {
	const row = "%-15s %12s %13s  %-10s %5s  %s\n"
	if first {
		text = fmt.Sprintf(row, "measure", "value", "baseline", "unit", "ratio", "target")
	}
	target := "-"
	if m.Target > 0 {
		target = fmt.Sprint(m.Target)
		if m.Ratio < m.Target {
			target += ", missed"
		}
	}
	return text + fmt.Sprintf(row, m.Name, Number(m.Value), Number(m.Baseline), m.Unit, fmt.Sprintf("%.2f", m.Ratio), target)
}

// Capacity says what the measurements mean for an operator.
func Capacity(all []testnet.Measurement) string {
	perSecond := make(map[string]float64)
	for _, m := range all {
		perSecond[m.Name] = m.Value
	}
	return "At 11 buckets, and before any limit of its network, this machine could:\n" +
		Hang("  gateway     ", fmt.Sprintf("answer a simple query for %s devices a second", Number(perSecond["client"]))) +
		Hang("  proxy       ", fmt.Sprintf("take %s shares a second from one-device clients, "+
			"or carry %s from gateways once max_bandwidth allows it",
			Number(perSecond["intake"]), Number(perSecond["proxy"]))) +
		Hang("  aggregator  ", fmt.Sprintf("join %s answers a second", Number(perSecond["aggregate"]))) +
		Hang("  all at once ", fmt.Sprintf("take a million devices from true answers to a window in %.2g seconds",
			1e6/perSecond["pipeline"]))
}
