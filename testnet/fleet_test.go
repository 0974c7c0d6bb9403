package testnet

import (
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"go.uber.org/goleak"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/analyst"
	"privapprox/roles/client/readings"
	"privapprox/testnet/internal/rig"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// firstEpoch is when the first epoch of a testFleet's query starts.
var firstEpoch = time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC)

// sharpQuery has so little noise that a window's counts show every answer.
const sharpQuery = `
name    = "level"
sql     = "SELECT max(level) FROM readings"
every   = "1h"
buckets = ["[0, 1)", "[1, 2)", "[2, 3)"]
[parameters]
mechanism = "subset"
epsilon   = 20
`

// testFleet is a rig that fails its test on any error.
type testFleet struct {
	*rig.Rig
	t     *testing.T
	ctx   context.Context
	query *wire.QueryStatus
}

func newTestFleet(t *testing.T, options rig.Options) *testFleet {
	t.Helper()
	options.Dir, options.Start = t.TempDir(), firstEpoch.Add(-time.Minute)
	if options.MinBatch == 0 {
		options.MinBatch = 1
	}
	// The limit only turns a hang into a failure.
	ctx, cancel := context.WithTimeout(t.Context(), 4*time.Minute)
	t.Cleanup(cancel)
	r, err := rig.New(options)
	f := &testFleet{Rig: r, t: t, ctx: ctx}
	f.must(err)
	t.Cleanup(func() { f.must(r.Close()) })
	return f
}

func (f *testFleet) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

// levels writes a day of hourly readings in which device i has level i mod 3.
func (f *testFleet) levels(devices int) string {
	f.t.Helper()
	csv := []byte("device,time,level\n")
	for hour := range 24 {
		for device := range devices {
			csv = fmt.Appendf(csv, "d%d,%s,%d\n", device, firstEpoch.Add(time.Duration(hour)*time.Hour).Format(time.RFC3339), device%3)
		}
	}
	path := filepath.Join(f.t.TempDir(), "readings.db")
	_, err := readings.Import(f.ctx, strings.NewReader(string(csv)), path, readings.ImportOptions{DeviceColumn: "device"})
	f.must(err)
	return path
}

// addClient starts a client whose devices have levels.
func (f *testFleet) addClient(devices int) *rig.Member {
	f.t.Helper()
	member, err := f.JoinClient(f.levels(devices), devices)
	f.must(err)
	f.must(member.Start())
	return member
}

func (f *testFleet) parse(text string) *query.Query {
	f.t.Helper()
	q, err := query.Parse("query.toml", []byte(text))
	f.must(err)
	return q
}

func (f *testFleet) submit(text string) {
	f.t.Helper()
	var err error
	f.query, err = f.Submit(f.ctx, f.parse(text))
	f.must(err)
}

// reach takes the query's n-th epoch, from 0, through some of its phases.
func (f *testFleet) reach(n int, phases ...rig.Phase) {
	f.t.Helper()
	for _, phase := range phases {
		f.must(f.Reach(f.ctx, f.query, f.query.Plan.First+query.Epoch(n), phase))
	}
}

// run takes epochs through every phase.
func (f *testFleet) run(epochs ...int) {
	f.t.Helper()
	for _, n := range epochs {
		f.reach(n, rig.Recorded, rig.Sent, rig.Sealed, rig.Exchanged, rig.Released)
	}
}

// windows returns the query's first n windows, where each epoch ends one.
func (f *testFleet) windows(n int) []*estimate.Window {
	f.t.Helper()
	f.must(f.Drain(f.ctx, f.query.ID, f.query.Plan.First+query.Epoch(n)))
	var windows []*estimate.Window
	for window, err := range f.Analyst.Watch(f.ctx, f.query.ID.String(), analyst.WatchOptions{Last: math.MaxInt64}) {
		f.must(err)
		if windows = append(windows, window); len(windows) == n {
			return windows
		}
	}
	f.t.Fatalf("got %d windows, want %d", len(windows), n)
	return nil
}

// expect checks a window of sharpQuery: its status, and a count for each level.
func expect(t *testing.T, window *estimate.Window, status string, counts ...int) {
	t.Helper()
	answers := 0
	for i, want := range counts {
		if answers += want; i >= len(window.Buckets) || math.Abs(window.Buckets[i].Count-float64(want)) > 0.01 {
			t.Fatalf("window ending %s has buckets %+v, want counts %v", window.End, window.Buckets, counts)
		}
	}
	if window.Status != status || window.Answers != int64(answers) || window.Rejected != 0 {
		t.Fatalf("window ending %s is %s with %d answers and %d rejected, want %s with %d and 0",
			window.End, window.Status, window.Answers, window.Rejected, status, answers)
	}
}

// sharedData returns the path of a public data set, which is not part of the project.
func sharedData(t *testing.T, name string) string {
	t.Helper()
	path := filepath.Join("..", "..", "shared", "data", name)
	if _, err := os.Stat(path); err != nil {
		t.Skipf("needs the public data set %s", path)
	}
	return path
}

// keyIn reads a node's key file.
func keyIn(t *testing.T, path string) crypto.PrivKey {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	block, _ := pem.Decode(text)
	parsed, err := x509.ParsePKCS8PrivateKey(block.Bytes)
	if err != nil {
		t.Fatal(err)
	}
	key, err := crypto.UnmarshalEd25519PrivateKey(parsed.(ed25519.PrivateKey))
	if err != nil {
		t.Fatal(err)
	}
	return key
}
