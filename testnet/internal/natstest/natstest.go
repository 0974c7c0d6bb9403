// Package natstest runs real NATS servers inside a test's process. Only tests
// import it, so the binary does not link the server.
package natstest

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

// patience only turns a hang into a failure.
const patience = time.Minute

// Servers is a lone JetStream server, or a cluster of them.
type Servers []*server.Server

// Start starts n servers on loopback, and stops them when the test ends.
func Start(t testing.TB, n int) Servers {
	t.Helper()
	var routePorts []int
	var routes []string
	for i := 0; n > 1 && i < n; i++ {
		routePorts = append(routePorts, freePort(t))
		routes = append(routes, fmt.Sprintf("nats://127.0.0.1:%d", routePorts[i]))
	}
	var servers Servers
	for i := range n {
		options := &server.Options{
			ServerName: fmt.Sprint("nats-", i+1), Host: "127.0.0.1", Port: server.RANDOM_PORT,
			JetStream: true, StoreDir: t.TempDir(), NoLog: true, NoSigs: true,
		}
		if n > 1 {
			options.Cluster = server.ClusterOpts{Name: "test", Host: "127.0.0.1", Port: routePorts[i]}
			options.Routes = server.RoutesFromStr(strings.Join(routes, ","))
		}
		s, err := server.NewServer(options)
		if err != nil {
			t.Fatal(err)
		}
		s.Start()
		t.Cleanup(func() { s.Shutdown(); s.WaitForShutdown() })
		if !s.ReadyForConnections(patience) {
			t.Fatal("the NATS server did not start")
		}
		servers = append(servers, s)
	}
	// The server has no event for the end of an election.
	formed := func(s *server.Server) bool { return len(s.JetStreamClusterPeers()) == n }
	for began := time.Now(); n > 1 && !slices.ContainsFunc(servers, formed); time.Sleep(10 * time.Millisecond) {
		if time.Since(began) > patience {
			t.Fatal("the NATS servers formed no cluster")
		}
	}
	return servers
}

func freePort(t testing.TB) int {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	return listener.Addr().(*net.TCPAddr).Port
}

// URL lists the servers, separated by commas.
func (servers Servers) URL() string {
	urls := make([]string, len(servers))
	for i, s := range servers {
		urls[i] = s.ClientURL()
	}
	return strings.Join(urls, ",")
}

// Streams counts the streams that the first server holds.
func (servers Servers) Streams(t testing.TB) int {
	t.Helper()
	info, err := servers[0].Jsz(nil)
	if err != nil {
		t.Fatal(err)
	}
	return info.Streams
}
