package main

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"privapprox/protocol/estimate"
	"privapprox/roles/client"
)

// releasedVariable names a binary built from a released commit. .ci/compatible sets it.
const releasedVariable = "TEST_RELEASED_BINARY"

const mixedDevices = 60 // on each of two gateways

var mixedNodes = []string{"aggregator", "proxy1", "proxy2", "proxy3", "gateway1", "gateway2"}

// mixedFleet is a fleet of separate processes, in real time. The released build
// makes every folder, and runs those that are not upgraded.
type mixedFleet struct {
	*shell
	released string
	upgraded []string // folders
	running  []*process
}

func newMixedFleet(t *testing.T) *mixedFleet {
	f := &mixedFleet{shell: newShell(t), released: os.Getenv(releasedVariable)}
	if f.released == "" {
		t.Skip("needs a released build; run .ci/compatible")
	}
	f.in("aggregator", "init --name mixed --listen 127.0.0.1:%d --max-epsilon-per-day 10000", freePort(t))
	for _, proxy := range mixedNodes[1:4] {
		f.addProxy(proxy)
	}
	f.in("aggregator", "fleet add %s", f.in("analyst", "join %s", f.in("aggregator", "invite --role analyst")))

	csv := "device,time,kwh\n"
	for i := range mixedDevices {
		csv += fmt.Sprintf("m%d,%d,%g\n", i, time.Now().Unix()-60, 0.25+0.5*float64(i%3))
	}
	f.write("readings.csv", csv)
	for _, gateway := range mixedNodes[4:] {
		f.addGateway(gateway, "")
	}
	return f
}

func (f *mixedFleet) addProxy(folder string) {
	invite := f.in("aggregator", "invite --role proxy")
	f.in("aggregator", "fleet add %s", f.in(folder, "join %s --operator %s --listen 127.0.0.1:%d", invite, folder, freePort(f.t)))
}

func (f *mixedFleet) addGateway(folder, flags string) {
	f.in(folder, "join %s %s", f.in("aggregator", "invite --role client --devices %d", mixedDevices), flags)
	f.run("%s import readings.csv --db %s/readings.db", f.binary(folder), folder)
}

func (f *mixedFleet) binary(folder string) string {
	if slices.Contains(f.upgraded, folder) {
		return "privapprox"
	}
	return f.released
}

// in runs a command on a folder, with the build that the folder is at.
func (f *mixedFleet) in(folder, format string, args ...any) string {
	f.t.Helper()
	return f.run("%s %s --dir %s", f.binary(folder), fmt.Sprintf(format, args...), folder)
}

func (f *mixedFleet) startNodes() {
	for _, folder := range mixedNodes {
		f.running = append(f.running, f.start("exec %s run --dir %s", f.binary(folder), folder))
	}
	for _, gateway := range mixedNodes[4:] {
		f.connected(gateway, 3)
	}
	for _, proxy := range mixedNodes[1:4] {
		f.connected(proxy, 1)
	}
}

func (f *mixedFleet) stopNodes() {
	for _, node := range f.running {
		node.stop()
	}
	f.running = nil
}

func (f *mixedFleet) submit(name, duration string) {
	f.writeQuery(name, duration, "budget = { epsilon = 4.0 }")
	f.in("analyst", "query submit %s.toml", name)
}

func (f *mixedFleet) writeQuery(name, duration, lastLine string) {
	f.write(name+".toml", fmt.Sprintf(`name = %q
sql = "SELECT avg(kwh) FROM readings"
every = "3s"
duration = %q
lookback = "1h"
buckets = ["[0, 0.5]", "(0.5, 1]", "(1, inf)"]
%s
`, name, duration, lastLine))
}

// whole fails unless there are windows, and each counts every device of so many gateways once.
func (f *mixedFleet) whole(gateways int64, lines string) []estimate.Window {
	f.t.Helper()
	windows := parseWindows(f.t, lines)
	if len(windows) == 0 {
		f.t.Fatal("no window was published")
	}
	for _, w := range windows {
		if w.Status != estimate.StatusOK || w.Answers != gateways*mixedDevices || len(w.Buckets) != 3 {
			f.t.Fatalf("want %d answers in each window, got:\n%s", gateways*mixedDevices, lines)
		}
		for _, b := range w.Buckets {
			// Three 95% half-widths are 5.9 standard deviations.
			if math.Abs(b.Count-float64(gateways*mixedDevices/3)) > 3*b.CountError {
				f.t.Errorf("bucket %s is %.1f ± %.1f, but a third of the devices are in it", b.Label, b.Count, b.CountError)
			}
		}
	}
	return windows
}

func (f *mixedFleet) spent(gateway string) float64 {
	var ledger client.Ledger
	succeed(f.t, json.Unmarshal([]byte(f.in(gateway, "ledger --json")), &ledger))
	return ledger.EpsilonSpent
}

// Each half is upgraded in one run, so every pair of roles meets both ways round.
func TestMixedFleet(t *testing.T) {
	for _, half := range [][]string{{"aggregator", "proxy1", "gateway1"}, {"proxy2", "proxy3", "gateway2", "analyst"}} {
		t.Run(half[0], func(t *testing.T) {
			f := newMixedFleet(t)
			f.startNodes()
			f.submit("ended", "6s")
			f.submit("lasting", "10m")
			before := f.whole(2, f.in("analyst", "query watch ended --json"))
			f.stopNodes()
			spent := []float64{f.spent("gateway1"), f.spent("gateway2")}

			f.upgraded = half
			for i, gateway := range mixedNodes[4:] {
				if now := f.spent(gateway); now != spent[i] || now < 8-1e-3 {
					t.Errorf("the ledger of %s had ε = %g, and has %g", gateway, spent[i], now)
				}
			}
			f.startNodes()
			after := f.whole(2, f.in("analyst", "query history ended --step 3s --json"))
			if !slices.EqualFunc(before, after, func(a, b estimate.Window) bool { return a.Buckets[0].Count == b.Buckets[0].Count }) {
				t.Errorf("published windows changed from\n%+v to\n%+v", before, after)
			}

			f.submit("new", "6s")
			fresh := f.whole(2, f.in("analyst", "query watch new --json"))
			from := fresh[0].Start.Format(time.RFC3339)
			f.whole(2, f.in("analyst", "query history lasting --step 3s --from %s --json", from))
			f.stopNodes()
		})
	}
}

func TestMixedFleetAnswersBothKindsAtOnce(t *testing.T) {
	f := newMixedFleet(t)
	// proxy3, gateway2 and the analyst stay at the released build, and gateway1 does not consent.
	f.upgraded = []string{"aggregator", "proxy1", "proxy2", "proxy4", "gateway1", "consenting"}
	f.addGateway("consenting", "--allow-summed")
	f.startNodes()
	f.running = append(f.running, f.node("consenting"))
	f.connected("consenting", 3)
	askSummed := func(name, duration string) {
		f.writeQuery(name, duration, `mode = "summed"`)
		f.in("aggregator", "query submit %s.toml", name)
	}
	says := func(folder, command, text string) {
		t.Helper()
		if output := f.run("%s %s --dir %s 2>&1 || true", f.binary(folder), command, folder); !strings.Contains(output, text) {
			t.Errorf("no %q in the %s of %s:\n%s", text, command, folder, output)
		}
	}

	askSummed("summed", "9s")
	f.submit("local", "9s")
	f.whole(1, f.in("aggregator", "query watch summed --windows 1 --json"))
	says("gateway1", "status", "summing_proxies")
	// The released commands look a name up in the list, where a summed query would show as ε = 0.
	says("analyst", "query watch summed", "there is no query")
	says("analyst", "query list", "local")
	for _, w := range f.whole(1, f.in("aggregator", "query watch summed --json")) {
		if w.Privacy.Summed == nil || w.Privacy.Summed.EpsilonPerDay > 4 || !strings.Contains(w.Note, "consent") {
			t.Errorf("want ε ≤ 4 a day, and a note on consent, got %+v", w)
		}
	}
	f.whole(3, f.in("analyst", "query watch local --json"))

	t.Log("the manifest replaces a proxy that the consenting gateway has pinned")
	f.in("aggregator", "fleet revoke proxy3")
	f.addProxy("proxy4")
	f.in("aggregator", "fleet revoke proxy2")
	f.running = append(f.running, f.node("proxy4"))
	f.connected("proxy4", 1)
	askSummed("later", "1m")
	windows := parseWindows(t, f.in("aggregator", "query watch later --windows 1 --json"))
	if len(windows) != 1 || windows[0].Answers != 0 {
		t.Errorf("want one window without answers, got %+v", windows)
	}
	says("consenting", "status", "manifest")
	f.stopNodes()
}
