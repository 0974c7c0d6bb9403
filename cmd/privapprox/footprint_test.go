package main

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"
)

// keepAlivePeriod holds a whole number of keep-alives, for TCP and for QUIC.
const keepAlivePeriod = time.Minute

// site is a fleet of real processes for a benchmark to measure.
type site struct {
	b   *testing.B
	dir string
	// enter, if set, is put before a command to run it on the servers' host.
	enter string
}

func (s site) must(err error) {
	s.b.Helper()
	if err != nil {
		s.b.Fatal(err)
	}
}

func (s site) command(format string, args ...any) *exec.Cmd {
	command := exec.Command("bash", "-euo", "pipefail", "-c", fmt.Sprintf(format, args...))
	command.Dir = s.dir
	return command
}

// run runs a line of bash that must succeed, and returns its standard output.
func (s site) run(format string, args ...any) []byte {
	s.b.Helper()
	var stderr strings.Builder
	command := s.command(format, args...)
	command.Stderr = &stderr
	out, err := command.Output()
	if err != nil {
		s.b.Fatalf("%s: %v\n%s%s", command, err, out, &stderr)
	}
	return out
}

// serve starts an aggregator and three proxies with the default config, makes
// the folder "client", and returns the process of "proxy1".
func (s site) serve(listen func() string) *os.Process {
	s.run("privapprox init --dir aggregator --name test --listen %s", listen())
	for i := 1; i <= 3; i++ {
		s.run("privapprox invite --dir aggregator --role proxy | privapprox join - --dir proxy%d --operator op%[1]d --listen %s |"+
			" privapprox fleet add - --dir aggregator", i, listen())
	}
	s.run("privapprox invite --dir aggregator --role client | privapprox join - --dir client")
	s.run(`printf 'time,kwh\n2020-01-01T00:00:00Z,1\n' | privapprox import - --db client/readings.db`)
	var last *os.Process
	for _, folder := range []string{"aggregator", "proxy3", "proxy2", "proxy1"} {
		server := s.command("exec %s privapprox run --dir %s", s.enter, folder)
		s.must(server.Start())
		s.b.Cleanup(func() { _ = server.Process.Signal(syscall.SIGKILL); _ = server.Wait() })
		last = server.Process
	}
	for i := 1; i <= 3; i++ {
		s.await("a proxy to reach the aggregator", func() bool {
			out, _ := s.command("%s privapprox status --json --dir proxy%d", s.enter, i).Output()
			return strings.Contains(string(out), `"connected":true`)
		})
	}
	return last
}

// submit starts a query of 11 buckets, for as many epochs as a half-hourly one has in a day.
func (s site) submit(name string, every time.Duration) {
	var buckets []string
	for i := range 11 {
		buckets = append(buckets, fmt.Sprintf("'[%d, %d)'", i, i+1))
	}
	file := fmt.Sprintf("name = '%s'\nsql = 'SELECT sum(kwh) FROM readings'\nevery = '%.0fs'\nduration = '%.0fs'\nbuckets = [%s]\n",
		name, every.Seconds(), 48*every.Seconds(), strings.Join(buckets, ", "))
	s.must(os.WriteFile(s.dir+"/query.toml", []byte(file), 0o600))
	s.run("%s privapprox query submit query.toml --dir aggregator", s.enter)
}

func (s site) await(what string, done func() bool) {
	s.b.Helper()
	for start := time.Now(); !done(); time.Sleep(50 * time.Millisecond) {
		if time.Since(start) > patience {
			s.b.Fatal("gave up waiting for ", what)
		}
	}
}
