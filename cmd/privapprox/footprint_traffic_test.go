package main

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"privapprox/node"
	"privapprox/roles"
)

// serversVariable names the servers' namespace to a benchmark that has been
// started again in the client's.
const serversVariable = "BENCH_SERVERS_NAMESPACE"

func BenchmarkClientTrafficTCP(b *testing.B)  { clientTraffic(b, "/ip4/10.77.3.2/tcp/%d") }
func BenchmarkClientTrafficQUIC(b *testing.B) { clientTraffic(b, "/ip4/10.77.3.2/udp/%d/quic-v1") }

// clientTraffic counts the Ethernet bytes, both ways, of one real client that
// is alone in a network namespace.
func clientTraffic(b *testing.B, addressFormat string) {
	s := site{b: b, dir: b.TempDir()}
	if servers := os.Getenv(serversVariable); servers != "" {
		s.enter = "ip netns exec " + servers
		port := 4100
		s.serve(func() string { port++; return fmt.Sprintf(addressFormat, port) })
		s.must(json.NewEncoder(os.NewFile(3, "results")).Encode(measureTraffic(s)))
		return
	}
	if os.Geteuid() != 0 {
		b.Skip("network namespaces need root")
	}
	home := "privapprox-" + strings.ToLower(rand.Text()[:8])
	hosts := []string{home, home + "-servers"}
	for _, host := range hosts {
		s.run("ip netns add %s", host)
		b.Cleanup(func() { s.run("ip netns delete %s", host) })
	}
	// One hardware address for both ends needs no ARP, and without IPv6 the link itself is silent.
	s.run("ip -n %s link add wan address 02:00:00:00:00:01 type veth peer name wan address 02:00:00:00:00:01 netns %s", hosts[0], hosts[1])
	for i, host := range hosts {
		s.run("ip -n %s link set wan addrgenmode none 2>/dev/null || true; ip -n %[1]s address add 10.77.3.%d/24 dev wan;"+
			" ip -n %[1]s link set wan arp off up; ip -n %[1]s link set lo up", host, i+1)
	}
	binary, err := os.Executable()
	s.must(err)
	var metrics map[string]float64
	s.must(json.Unmarshal(s.run("%s=%s ip netns exec %s %q -test.run '^$' -test.benchtime 1x -test.bench '^%s$' 3>&1 >&2",
		serversVariable, hosts[1], home, binary, b.Name()), &metrics))
	for unit, value := range metrics {
		b.ReportMetric(value, unit)
	}
	b.ReportMetric(0, "ns/op")
}

func measureTraffic(s site) map[string]float64 {
	const (
		proxies = 3
		// The wait between two catch-ups doubles with each, and this many bring it to its longest.
		rampCatchUps = 12
		// That longest wait is 10 to 20 minutes.
		catchUpsADay = proxies * 24 * 4
		answers      = 8
	)
	var n *node.Node
	cost := func(do func()) float64 {
		before := interfaceBytes(s)
		do()
		time.Sleep(400 * time.Millisecond) // for delayed acknowledgements
		return interfaceBytes(s) - before
	}
	contactSince := func(t time.Time) {
		s.await("a catch-up with every proxy", func() bool {
			links := n.Client.Status().Proxies
			return len(links) == proxies && !slices.ContainsFunc(links, func(l roles.LinkStatus) bool { return !l.LastContact.After(t) })
		})
	}
	catchUps := func() {
		for range rampCatchUps {
			now := time.Now()
			n.Client.Refresh()
			contactSince(now)
		}
	}
	deliver := func(more int64) {
		goal := n.Client.Status().Delivered + more
		s.await("answers", func() bool { return n.Client.Status().Delivered >= goal })
	}

	start := cost(func() {
		var err error
		n, err = node.Start(s.dir+"/client", node.Options{Log: slog.New(slog.DiscardHandler)})
		s.must(err)
		s.b.Cleanup(func() { s.must(n.Close()) })
		contactSince(time.Time{})
		catchUps()
	})
	catchUp := cost(catchUps) / (proxies * rampCatchUps)

	time.Sleep(5 * time.Second) // so that no keep-alive falls on the period's edge
	idle := cost(func() { time.Sleep(keepAlivePeriod) }) / keepAlivePeriod.Minutes()

	// Short epochs stand in for half-hourly ones, whose messages are the same size.
	const every = 3 * time.Second
	newQuery := cost(func() {
		s.submit("q", every)
		s.await("the query", func() bool { return len(n.Client.Status().Queries) > 0 })
		time.Sleep(time.Second)
		catchUps()
		deliver(3) // opens the streams of shares
	})
	answer := cost(func() { deliver(answers) }) / answers

	return map[string]float64{
		"B/start": start, "B/catch-up": catchUp, "B/idle-minute": idle, "B/new-query": newQuery, "B/answer": answer,
		"B/day-extrapolated": start + 24*60*idle + catchUpsADay*catchUp + newQuery + 48*answer,
	}
}

// interfaceBytes returns what this namespace's link has received and sent.
func interfaceBytes(s site) float64 {
	table, err := os.ReadFile("/proc/self/net/dev")
	s.must(err)
	_, row, found := strings.Cut(string(table), "wan:")
	if !found {
		s.b.Fatalf("no link in:\n%s", table)
	}
	columns := strings.Fields(row)
	return s.number(columns[0]) + s.number(columns[8])
}

func (s site) number(text string) float64 {
	value, err := strconv.ParseFloat(text, 64)
	s.must(err)
	return value
}
