package testnet

import (
	"testing"

	"privapprox/node"
	"privapprox/testnet/internal/rig"
)

// The aggregator can tell the three gateways apart: two by their proxies, two by their stratum.
func TestTheSmallestGroupIsOfOneEpochStratumAndChoiceOfProxies(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	for _, g := range []struct {
		devices, proxy int
		heating        string
	}{{6, 1, "gas"}, {9, 2, "gas"}, {12, 1, "oil"}} {
		gateway := f.joinAtLevel(g.devices, 2, 0)
		gateway.Options.Configure = func(c *node.Config) { c.Client.Labels = map[string]string{"heating": g.heating} }
		policy := rig.OpenPolicy()
		policy.Proxies = []string{f.Proxies[0].ID.String(), f.Proxies[g.proxy].ID.String()}
		f.must(policy.Write(gateway.Dir))
		f.must(gateway.Start())
	}
	f.submit("window = '2h'" + sharpQuery + "[strata]\nby = 'heating'\nvalues = ['gas', 'oil']")
	f.run(0, 1)
	if w := f.windows(2)[1]; w.Answers != 54 || w.Privacy.SmallestGroup != 6 {
		t.Errorf("the window has %d answers and a smallest group of %d, want 54 and 6", w.Answers, w.Privacy.SmallestGroup)
	}
}
