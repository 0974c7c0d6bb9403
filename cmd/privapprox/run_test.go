package main

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"
)

// statusShows waits until a node's status has each phrase, however it is wrapped.
func (s *shell) statusShows(folder string, phrases ...string) {
	s.t.Helper()
	eventually(s.t, func() error { return hasPhrases(s.run("privapprox status --dir %s", folder), phrases) })
}

func (s *shell) doctorFinds(code int, folder string, phrases ...string) {
	s.t.Helper()
	if err := hasPhrases(s.start("privapprox doctor --dir %s", folder).wait(code).stdout.String(), phrases); err != nil {
		s.t.Fatal(err)
	}
}

func hasPhrases(text string, phrases []string) error {
	for _, phrase := range phrases {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), phrase) {
			return fmt.Errorf("no %q in:\n%s", phrase, text)
		}
	}
	return nil
}

// scrape checks a page of a node's metrics server, and returns it.
func scrape(t *testing.T, port int, path string, code int, phrases ...string) string {
	t.Helper()
	response, err := http.Get(fmt.Sprintf("http://127.0.0.1:%d/%s", port, path))
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	if err := hasPhrases(string(body), phrases); err != nil || response.StatusCode != code {
		t.Fatalf("%s: %s, want %d: %v", path, response.Status, code, err)
	}
	return string(body)
}

func TestAProxyOperatorSeesEachState(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.run("privapprox init --dir aggregator --name test --listen 127.0.0.1:%d", freePort(t))
	long := strings.Repeat("p", 120) // too long for a socket's address
	s.run("privapprox invite --dir aggregator --role proxy | privapprox join - --dir %s --operator op --listen 127.0.0.1:%d >request", long, freePort(t))
	port := freePort(t)
	s.run(`sed -i 's/^# metrics.*/metrics = "127.0.0.1:%d"/' %s/config.toml`, port, long)
	proxy := s.node(long)
	s.statusShows(long, "broken: not connected to the aggregator", "connection refused")
	scrape(t, port, "healthz", http.StatusServiceUnavailable, "broken")
	if info, err := os.Stat(s.path(long + "/control.sock")); err != nil || info.Mode().Perm() != 0o600 {
		t.Fatalf("the socket: %v, %v", info, err)
	}

	aggregator := s.node("aggregator")
	s.statusShows(long, "broken: not listed yet")
	s.doctorFinds(1, long, "is up, but hangs up", "fleet add")
	s.run("privapprox fleet add - --dir aggregator <request")
	s.statusShows(long, "idle: no query is running")
	scrape(t, port, "healthz", http.StatusOK, "idle")
	scrape(t, port, "metrics", http.StatusOK, `privapprox_state{state="idle"} 1`, "process_cpu_seconds_total")
	s.doctorFinds(0, long, "ok address this node answers", "ok clock")

	proxy.signal(syscall.SIGKILL) // which leaves the socket behind
	proxy.wait(-1)
	s.statusShows(long, "stopped")
	s.doctorFinds(0, long, "ok address this node answers", "ok aggregator")
	aggregator.stop()
}

func TestStatusAndDoctorFollowAQuery(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.servers("--max-epsilon-per-day 1e6")
	s.client("meter", 1)
	s.write("q.toml", "name = 'use'\nsql = 'SELECT sum(kwh) FROM readings'\nevery = '2s'\nbuckets = ['[0, 1]', '(1, inf)']\n")
	port := freePort(t)
	nodes := []*process{s.node("proxy1"), s.node("proxy2"), s.node("proxy3"), s.node("aggregator")}
	s.statusShows("aggregator", "op1: connected", "op2: connected", "op3: connected")
	s.run("privapprox query submit q.toml --dir aggregator")
	s.statusShows("proxy1", "idle: no client is connected")
	s.doctorFinds(1, "meter", `use can only get "no value"`, "privapprox import", "ok certificate")

	// The flag wins over the variable, which is no address at all.
	meter := s.start("PRIVAPPROX_METRICS=nowhere exec privapprox run --dir meter --metrics 127.0.0.1:%d", port)
	s.statusShows("meter", "working", "Query use", "trouble with the readings")
	s.statusShows("proxy1", "working", "the aggregator last took a run", "1 client")
	page := scrape(t, port, "metrics", http.StatusOK, "privapprox_client_queries 1")
	for _, leak := range []string{"sql", "process_", "go_"} {
		if strings.Contains(page, leak) {
			t.Errorf("a client's metrics have %q, which depends on its readings:\n%s", leak, page)
		}
	}
	s.doctorFinds(1, "meter", `use can only get "no value"`)
	s.write("meter/policy.toml", "max_epsilon_per_answer = 0.1\n")
	s.statusShows("meter", "idle: it refuses every query", "over max_epsilon_per_answer")
	meter.stop()
	for _, n := range nodes {
		n.stop()
	}
}

func TestDoctorExplainsAnAddressThatLeadsElsewhere(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	taken := freePort(t)
	s.run("privapprox init --dir other --name other --listen 127.0.0.1:%d", taken)
	s.run("privapprox init --dir wrong --name test --listen 127.0.0.1:%d --announce 127.0.0.1:%d", freePort(t), taken)
	s.node("other").says("msg=running")
	s.doctorFinds(1, "wrong", "the announced address leads to another node", "--announce")
}

func TestLibraryLogsLoseTheirAddresses(t *testing.T) {
	var out bytes.Buffer
	log := slog.New(messagesOnly{slog.NewTextHandler(&out, nil)}).With("peer", "192.0.2.1")
	log.Warn("from 192.0.2.2")
	log.Error("accept failed", "addr", "192.0.2.3")
	if text := out.String(); strings.Contains(text, "192.0.2") || !strings.Contains(text, "accept failed") {
		t.Errorf("logged %q", text)
	}
}
