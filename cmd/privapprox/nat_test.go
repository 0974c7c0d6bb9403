package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"privapprox/node"
	"privapprox/protocol/estimate"
	"privapprox/roles/client/readings"
)

// clientsVariable makes the test binary run the clients whose folders match its value.
const clientsVariable = "TEST_RUNS_CLIENTS"

// libp2p's default limits admit 8 connections from an address, but any number
// from loopback.
//
//	home 10.77.1.2 ── 10.77.1.1 router 10.77.2.1 ── 10.77.2.2 servers
//
// The servers have no route to the home, so every answer has crossed the NAT.
func TestAHundredClientsBehindOneNATAllAnswer(t *testing.T) {
	if pattern := os.Getenv(clientsVariable); pattern != "" {
		runClientsUntilStopped(t, pattern)
		return
	}
	t.Parallel()
	const clients, serverAddress = 100, "10.77.2.2"
	s := newShell(t)
	home, router, servers := s.namespace("home"), s.namespace("router"), s.namespace("servers")
	home.link("lan", "10.77.1.2", router, "10.77.1.1")
	router.link("wan", "10.77.2.1", servers, serverAddress)
	router.masquerade("wan")
	home.run("ip route add default via 10.77.1.1")

	for _, folder := range makeFleetAt(s, serverAddress, clients) {
		servers.start("privapprox run --dir %s", folder)
	}
	binary, err := os.Executable()
	succeed(t, err)
	devices := home.start("env TMPDIR=%q %s='client*' %q -test.run '^%s$'", s.dir, clientsVariable, binary, t.Name())
	devices.says(fmt.Sprint(clients, " clients are running"))

	s.write("q.toml", "name = 'q'\nsql = 'SELECT count(*) FROM readings'\nevery = '6s'\nduration = '2m'\nbuckets = ['[0, 0]', '[1, inf)']\n")
	servers.run("privapprox query submit q.toml --dir aggregator")
	watch := servers.start("privapprox query watch q --json --dir aggregator")
	eventually(t, func() error {
		var answers []int64
		for line := range strings.Lines(watch.stdout.String()) {
			var window estimate.Window
			if json.Unmarshal([]byte(line), &window) != nil {
				break // still being written
			}
			if answers = append(answers, window.Answers); window.Answers == clients {
				t.Log("answers in each epoch:", answers)
				return nil
			}
		}
		return fmt.Errorf("no epoch had all %d answers: %v", clients, answers)
	})
	devices.stop()
}

// makeFleetAt makes the folders of a fleet whose servers share an address, and
// returns the servers'. The clients' are client0 and so on.
func makeFleetAt(s *shell, address string, clients int) []string {
	t, servers := s.t, []string{"aggregator", "proxy1", "proxy2", "proxy3"}
	listen := func(server int) []string { return []string{fmt.Sprint(address, ":", 4100+server)} }
	succeed(t, node.Init(s.path(servers[0]), node.InitOptions{Name: "test", Listen: listen(0)}, node.Options{}))
	owner, err := node.OpenOwner(s.path(servers[0]), node.Options{})
	succeed(t, err)
	defer owner.Close()
	join := func(folder string, role node.Role, options node.JoinOptions) *node.Joined {
		invite, err := owner.Invite(node.InviteOptions{Role: role})
		succeed(t, err)
		joined, err := node.Join(s.path(folder), invite, options)
		succeed(t, err)
		return joined
	}
	for i, folder := range servers[1:] {
		_, _, err := owner.Add(join(folder, node.RoleProxy, node.JoinOptions{Operator: folder, Listen: listen(1 + i)}).Request)
		succeed(t, err)
	}
	database := s.path("readings.db")
	_, err = readings.Import(t.Context(), strings.NewReader("time,kwh\n2020-01-01T00:00:00Z,1\n"), database, readings.ImportOptions{})
	succeed(t, err)
	for i := range clients {
		join(fmt.Sprint("client", i), node.RoleClient, node.JoinOptions{Database: database})
	}
	return servers
}

// runClientsUntilStopped gives each client its own key, host and connections,
// without the cost of a process each.
func runClientsUntilStopped(t *testing.T, pattern string) {
	ctx, stop := signal.NotifyContext(t.Context(), syscall.SIGTERM)
	defer stop()
	folders, err := filepath.Glob(pattern)
	succeed(t, err)
	for _, folder := range folders {
		client, err := node.Start(folder, node.Options{})
		succeed(t, err)
		t.Cleanup(func() { succeed(t, client.Close()) })
	}
	fmt.Println(len(folders), "clients are running")
	<-ctx.Done()
}

func succeed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
