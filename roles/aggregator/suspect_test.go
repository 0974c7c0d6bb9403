package aggregator

import (
	"slices"
	"testing"

	"privapprox/protocol/wire"
)

func TestAProxyIsSuspectOnlyOnClearEvidence(t *testing.T) {
	type counts struct{ shares, incomplete, mismatched int64 }
	for name, c := range map[string]struct {
		proxies []counts
		want    int
	}{
		"one alters a fifth":       {[]counts{{1000, 0, 100}, {1000, 0, 200}, {1000, 0, 100}}, 1},
		"and invents shares":       {[]counts{{9000, 8000, 200}, {1000, 0, 100}, {1000, 0, 100}}, 0},
		"and another joined late":  {[]counts{{90000, 0, 200}, {90000, 0, 100}, {1000, 0, 100}}, -1},
		"no mismatch":              {[]counts{{1000, 0, 0}, {1000, 0, 0}, {0, 0, 0}}, -1},
		"few shares":               {[]counts{{50, 0, 10}, {50, 0, 5}, {50, 0, 5}}, -1},
		"2 of 2":                   {[]counts{{1000, 0, 200}, {1000, 0, 200}}, -1},
		"the third is down":        {[]counts{{1000, 0, 200}, {1000, 0, 200}, {0, 0, 0}}, -1},
		"the busiest, at one rate": {[]counts{{2000, 0, 400}, {1000, 0, 200}, {1000, 0, 200}}, -1},
	} {
		var proxies []wire.ProxyStatus
		for _, p := range c.proxies {
			proxies = append(proxies, wire.ProxyStatus{Shares: p.shares, Incomplete: p.incomplete, Mismatched: p.mismatched})
		}
		markSuspects(proxies)
		if got := slices.IndexFunc(proxies, func(p wire.ProxyStatus) bool { return p.Suspect }); got != c.want {
			t.Errorf("%s: the suspect is %d, want %d", name, got, c.want)
		}
	}
}
