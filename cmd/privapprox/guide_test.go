package main

import (
	"database/sql"
	"encoding/json"
	"fmt"
	"math"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"privapprox/protocol/estimate"
	"privapprox/roles/client/readings"
)

// meters writes a reading a minute old for each device: kwh is 0.25, 0.75 and
// 1.25 in turn.
func (s *shell) meters(database string, devices int) {
	s.t.Helper()
	csv := []byte("device,time,kwh\n")
	for i := range devices {
		csv = fmt.Appendf(csv, "m%d,%s,%g\n", i, time.Now().Add(-time.Minute).UTC().Format(time.RFC3339), 0.25+0.5*float64(i%3))
	}
	if _, err := readings.Import(s.t.Context(), strings.NewReader(string(csv)), s.path(database), readings.ImportOptions{}); err != nil {
		s.t.Fatal(err)
	}
}

func parseWindows(t *testing.T, lines string) (windows []estimate.Window) {
	t.Helper()
	for line := range strings.Lines(lines) {
		var window estimate.Window
		if err := json.Unmarshal([]byte(line), &window); err != nil {
			t.Fatalf("%v in %q", err, line)
		}
		windows = append(windows, window)
	}
	return windows
}

// The commands come from the guide itself, with its addresses moved to loopback.
// It runs alone: every answer must meet deadlines in real time.
func TestDeploymentGuide(t *testing.T) {
	guide, err := os.ReadFile("../../docs/deploying.md")
	if err != nil {
		t.Fatal(err)
	}
	ports := make(map[string]int)
	local := regexp.MustCompile(`(0\.0\.0\.0|\w+\.example\.org):(\d+)`).ReplaceAllStringFunc(string(guide), func(address string) string {
		host, port, _ := strings.Cut(address, ":")
		if ports[port] == 0 {
			ports[port] = freePort(t)
		}
		if host == "0.0.0.0" {
			return fmt.Sprint("127.0.0.1:", ports[port])
		}
		return fmt.Sprint("localhost:", ports[port])
	})

	s := newShell(t)
	s.meters("meter.db", 1)
	var nodes []*process
	var last string
	for _, block := range regexp.MustCompile("(?s)```(sh|bash|toml)\n(.*?)```").FindAllStringSubmatch(local, -1) {
		if block[1] == "toml" {
			s.write("first.toml", block[2])
			// A person takes long enough over the steps for every node to connect.
			s.connected("gateway", 3)
			s.connected("meter", 3)
			s.connected("library", 1)
			s.connected("university", 1)
			s.connected("club", 1)
			continue
		}
		if block[1] == "bash" { // one command of several lines
			s.run("%s", block[2])
			continue
		}
		for line := range strings.Lines(block[2]) {
			if strings.HasPrefix(line, "privapprox run") {
				nodes = append(nodes, s.start("exec %s", line))
			} else {
				last = s.run("%s", line)
			}
		}
	}

	db, err := sql.Open("sqlite3", s.path("gateway.db"))
	succeed(t, err)
	defer db.Close()
	var truths [3]float64 // the meter's reading is in the first
	succeed(t, db.QueryRow(`SELECT sum(kwh <= 0.5) + 1, sum(kwh > 0.5 AND kwh <= 1), sum(kwh > 1) FROM readings`).Scan(&truths[0], &truths[1], &truths[2]))
	windows := parseWindows(t, last)
	if len(windows) != 3 || len(nodes) != 6 {
		t.Fatalf("got %d windows from %d nodes, want 3 from 6:\n%s", len(windows), len(nodes), last)
	}
	for _, window := range windows {
		if window.Status != estimate.StatusOK || window.Answers != 201 || window.End.Sub(window.Start) != 3*time.Second {
			t.Fatalf("want 201 answers in each window of 3 s, got:\n%s", last)
		}
		for i, truth := range truths {
			// Three 95% half-widths are 5.9 standard deviations.
			if b := window.Buckets[i]; math.Abs(b.Count-truth) > 3*b.CountError || b.CountError > 10 {
				t.Errorf("bucket %s is %.1f ± %.1f, but the truth is %g", b.Label, b.Count, b.CountError, truth)
			}
		}
	}
	if modes := s.run("stat -c %%a */*.key | sort -u"); modes != "600" {
		t.Errorf("keys have the modes %q", modes)
	}
	s.refuses(1, "running from fleet already", "privapprox run --dir fleet")
	for _, node := range nodes {
		node.stop()
	}
}

// connected waits until a running client or proxy is connected to n peers.
func (s *shell) connected(folder string, n int) {
	s.t.Helper()
	eventually(s.t, func() error {
		if status := s.run("privapprox status --json --dir %s || true", folder); strings.Count(status, `"connected":true`) < n {
			return fmt.Errorf("%s is not connected to %d peers: %s", folder, n, status)
		}
		return nil
	})
}

func TestFleetKeyWorksAwayFromTheAggregator(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.servers("")
	s.client("first", 10)
	s.run("privapprox invite --dir aggregator --role analyst | privapprox join --dir laptop | privapprox fleet add --dir aggregator")
	s.run("mv aggregator/fleet.key laptop/")
	s.refuses(2, "only the fleet's owner", "privapprox invite --dir aggregator --role client")
	aggregator := s.node("aggregator")
	s.node("proxy1")
	s.connected("proxy1", 1)

	s.run("privapprox fleet sync --dir laptop")
	s.run("privapprox invite --dir laptop --role client --devices 5 | privapprox join --dir second")
	if certificate := s.run("tail -c +99 second/certificate"); !strings.Contains(certificate, `"first_slot":10,`) {
		t.Errorf("the second client's slots do not follow the first's: %s", certificate)
	}
	s.run("privapprox fleet revoke op3 --dir laptop")
	list := s.run("privapprox fleet list --dir aggregator")
	if !strings.Contains(list, "5 devices") || !strings.Contains(list, "revoked") || strings.Contains(list, "op3") {
		t.Errorf("the aggregator lacks the changes:\n%s", list)
	}
	eventually(t, func() error {
		if list := s.run("privapprox fleet list --dir proxy1"); !strings.Contains(list, "revoked") {
			return fmt.Errorf("the running proxy lacks the revocation:\n%s", list)
		}
		return nil
	})
	aggregator.stop()
}
