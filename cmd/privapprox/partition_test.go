package main

import (
	"fmt"
	"strings"
	"testing"
)

// drop makes a host lose the packets that match, whether they come or go.
func (n *namespace) drop(in, out string) (heal func()) {
	n.run("nft 'add table ip faults; "+
		"add chain ip faults in { type filter hook input priority 0; }; add rule ip faults in %s counter drop; "+
		"add chain ip faults out { type filter hook output priority 0; }; add rule ip faults out %s counter drop'", in, out)
	return func() {
		n.shell.t.Helper()
		eventually(n.shell.t, func() error {
			if rules := n.start("nft list table ip faults").wait(0).stdout.String(); strings.Count(rules, "packets 0 ") == 2 {
				return fmt.Errorf("no packet was dropped:\n%s", rules)
			}
			return nil
		})
		n.run("nft delete table ip faults")
	}
}

// The hosts are in a row:
//
//	client 10.78.1.1 ── 10.78.1.2 proxies 10.78.2.1 ── 10.78.2.2 aggregator
func TestPartitionsAndPacketLossLoseNoAnswer(t *testing.T) {
	if becameNode(t) {
		return
	}
	t.Parallel()
	s := newShell(t)
	home, proxies, core := s.namespace("home"), s.namespace("proxies"), s.namespace("core")
	home.link("lan", "10.78.1.1", proxies, "10.78.1.2")
	proxies.link("wan", "10.78.2.1", core, "10.78.2.2")
	core.run("ip route add 10.78.1.0/24 via 10.78.2.1")
	d := newDrill(s, 3, "10.78.2.2:4100", "10.78.1.2:4101", "10.78.1.2:4102", "10.78.1.2:4103")
	d.hosts = map[string]*namespace{"client": home, "proxy1": proxies, "proxy2": proxies, "proxy3": proxies, "aggregator": core}
	d.begin()

	t.Log("every fifth packet is lost, in each direction")
	heal := proxies.drop("numgen inc mod 5 == 0", "numgen inc mod 5 == 0")
	d.answerNextEpoch()
	d.closed()
	heal()

	t.Log("the proxies are cut from the aggregator for two epochs")
	heal = core.drop(`iifname "wan"`, `oifname "wan"`)
	d.answerNextEpoch()
	d.answerNextEpoch()
	d.seal()
	d.await(d.now, "the runs to pile up", func() bool { return d.status("proxy1").Proxy.RunsWaiting == 2 })
	heal()
	d.closed()

	t.Log("the client is cut from a proxy that it takes to be up")
	d.nextEpoch()
	heal = home.drop("th sport 4101", "th dport 4101")
	d.evaluate()
	d.acknowledged()
	d.closed()
	heal()
	d.allWhole()
}
