package main

import (
	"crypto/rand"
	"os"
	"os/exec"
	"strings"
)

// namespace is a test host: a network namespace that is linked only to others
// of its test. Nothing is added to the machine's own network.
type namespace struct {
	shell *shell
	name  string
}

// namespace makes a host with only loopback, which the test's end deletes. Where
// that cannot be done it skips the test, or in CI fails it.
func (s *shell) namespace(role string) *namespace {
	s.t.Helper()
	unavailable := s.t.Skipf
	if os.Getenv("CI") == "true" {
		unavailable = s.t.Fatalf
	}
	if os.Geteuid() != 0 {
		unavailable("network namespaces need root")
	}
	for _, tool := range []string{"ip", "nft"} {
		if _, err := exec.LookPath(tool); err != nil {
			unavailable("%v; install iproute2 and nftables", err)
		}
	}
	n := &namespace{s, "privapprox-" + role + "-" + strings.ToLower(rand.Text()[:8])}
	if out, err := exec.Command("ip", "netns", "add", n.name).CombinedOutput(); err != nil {
		unavailable("cannot make a network namespace: %v: %s", err, out)
	}
	s.t.Cleanup(func() {
		if out, err := exec.Command("ip", "netns", "delete", n.name).CombinedOutput(); err != nil {
			s.t.Errorf("cannot delete %s: %v: %s", n.name, err, out)
		}
	})
	n.run("ip link set lo up")
	return n
}

// start is shell.start for one simple command on this host.
func (n *namespace) start(format string, args ...any) *process {
	n.shell.t.Helper()
	return n.shell.start("exec ip netns exec "+n.name+" "+format, args...)
}

// run is shell.run for one simple command on this host.
func (n *namespace) run(format string, args ...any) {
	n.shell.t.Helper()
	n.shell.run("exec ip netns exec "+n.name+" "+format, args...)
}

// link joins two hosts by a device of the same name on each, with addresses in one /24.
func (n *namespace) link(device, address string, peer *namespace, peerAddress string) {
	n.shell.t.Helper()
	n.run("ip link add %s type veth peer name %[1]s netns %s", device, peer.name)
	for host, address := range map[*namespace]string{n: address, peer: peerAddress} {
		host.run("ip address add %s/24 dev %s", address, device)
		host.run("ip link set %s up", device)
	}
}

// masquerade makes the host a router, whose own address is on all that it sends by a device.
func (n *namespace) masquerade(device string) {
	n.shell.t.Helper()
	n.run("bash -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'")
	n.run(`nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority srcnat; }; add rule ip nat out oifname "%s" masquerade'`, device)
}
