package testnet

import (
	"bytes"
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"privapprox/node"
	"privapprox/protocol/estimate"
	"privapprox/testnet/internal/rig"
)

// snapshot copies the aggregator's folder as a disk snapshot would, with no mark.
func (f *testFleet) snapshot() string {
	f.t.Helper()
	f.must(f.Aggregator.Stop())
	copied := filepath.Join(f.t.TempDir(), "snapshot")
	f.must(os.CopyFS(copied, os.DirFS(f.Aggregator.Dir)))
	f.must(f.Aggregator.Start())
	f.wait(5 * time.Second)
	return copied
}

// forgetCheckpoint restarts a proxy as one that keeps no checkpoint.
func (f *testFleet) forgetCheckpoint(proxy *rig.Member) {
	f.t.Helper()
	f.must(proxy.Stop())
	path := filepath.Join(proxy.Dir, "queries.json")
	data, err := os.ReadFile(path)
	f.must(err)
	if !json.Valid(data) || !bytes.Contains(data, []byte(`"checkpoint"`)) {
		f.t.Fatalf("the proxy saved no checkpoint: %s", data)
	}
	f.must(os.WriteFile(path, bytes.Replace(data, []byte(`"checkpoint"`), []byte(`"unknown"`), 1), 0o600))
	f.must(proxy.Start())
}

func (f *testFleet) expectState(m *rig.Member, state node.State, cause string) {
	f.t.Helper()
	status, err := m.Node.Status()
	f.must(err)
	if status.State != state || !strings.Contains(status.Reason, cause) {
		f.t.Fatalf("the %s is %s (%s), want %s for %q", m.Role, status.State, status.Reason, state, cause)
	}
}

func TestASnapshotPutBackIsNoticedUntilRecovered(t *testing.T) {
	t.Parallel()
	for lacks, lose := range map[string]func(*testFleet){
		"epochs that were published": func(f *testFleet) { f.run(0); f.wait(2 * time.Minute) },
		"revisions of plans": func(f *testFleet) {
			_, err := f.Analyst.Stop(f.ctx, "level")
			f.must(err)
			f.wait(time.Millisecond)
		},
		"certificates": func(f *testFleet) { f.addClient(3); f.wait(time.Millisecond) },
	} {
		t.Run(lacks, func(t *testing.T) {
			t.Parallel()
			f := newTestFleet(t, rig.Options{})
			f.addClient(30)
			f.submit(sharpQuery)
			snapshot := f.snapshot()
			f.expectState(f.Aggregator, node.Working, "")
			lose(f)
			// One proxy is enough, even after a restart.
			for _, proxy := range f.Proxies {
				f.must(proxy.Stop())
			}
			f.must(f.Proxies[0].Start())
			f.restore(snapshot)
			f.expectState(f.Aggregator, node.Broken, lacks)
			if _, err := node.OpenOwner(snapshot, node.Options{}); err == nil || !strings.Contains(err.Error(), "privapprox recover") {
				t.Errorf("opening the fleet key gave %v", err)
			}
			f.must(f.Aggregator.Stop())
			f.refusesToStart("privapprox recover")

			f.must(node.Recover(snapshot))
			f.must(f.StartAll())
			f.wait(5 * time.Second)
			f.expectState(f.Aggregator, node.Working, "")
		})
	}
}

func TestWithoutCheckpointsItTakesKOperatorsToShowASnapshot(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	f.submit(sharpQuery)
	snapshot := f.snapshot()
	f.must(f.Owner.Set(node.Rules{MinBatch: 2}))
	f.must(f.Aggregator.Stop())
	f.must(f.Aggregator.Start())
	f.wait(5 * time.Second)
	f.must(f.Aggregator.Stop())
	for _, proxy := range f.Proxies {
		f.forgetCheckpoint(proxy)
	}
	f.must(f.Proxies[1].Stop())
	f.must(f.Proxies[2].Stop())
	f.restore(snapshot)
	if problem := f.status().Problem; problem != "" {
		t.Fatalf("one proxy's word stopped the aggregator: %s", problem)
	}
	f.must(f.Proxies[1].Start())
	f.wait(5 * time.Second)
	f.expectState(f.Aggregator, node.Broken, "manifests/")
}

func TestARemovedFolderIsNamedUntilItIsBack(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	f.addClient(30)
	f.submit(sharpQuery)
	runs, shares := filepath.Join(f.Aggregator.Dir, "runs"), filepath.Join(f.Proxies[0].Dir, "shares")
	f.must(os.Remove(runs))
	f.must(os.Remove(shares))
	f.run(0)
	f.expectState(f.Aggregator, node.Broken, runs+" is missing")
	f.expectState(f.Proxies[0], node.Broken, shares+" is missing")
	f.expectState(f.Proxies[1], node.Broken, "the fault is on its own disk")

	f.must(os.Mkdir(runs, fs.ModePerm))
	f.must(os.Mkdir(shares, fs.ModePerm))
	f.wait(10 * time.Second)
	f.expectState(f.Aggregator, node.Working, "")
	f.expectState(f.Proxies[0], node.Working, "")
	expect(t, f.windows(1)[0], estimate.StatusOK, 10, 10, 10)
}

// Each store of each role is deleted, and then overwritten.
func TestDoctorFindsAProblemInJustTheFoldersThatDoNotStart(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	client := f.addClient(3)
	f.submit(sharpQuery)
	for _, m := range append([]*rig.Member{client, f.Aggregator}, f.Proxies...) {
		f.must(m.Stop())
	}
	refusals := 0
	for _, m := range []*rig.Member{client, f.Aggregator, f.Proxies[0]} {
		for _, name := range []string{"client.db", "aggregator.db", "certificates.db", "slots.json", "queries.json", "runs", "shares"} {
			if _, err := os.Stat(filepath.Join(m.Dir, name)); err != nil {
				continue
			}
			for _, content := range [][]byte{nil, []byte(`{"version":9}`)} {
				dir := filepath.Join(t.TempDir(), "copy")
				f.must(os.CopyFS(dir, os.DirFS(m.Dir)))
				f.must(os.RemoveAll(filepath.Join(dir, name)))
				if content != nil {
					f.must(os.WriteFile(filepath.Join(dir, name), content, 0o600))
				}
				options := node.Options{Log: m.Options.Log}
				findings, err := node.Diagnose(f.ctx, dir, options)
				f.must(err)
				var verdict node.Finding
				for _, finding := range findings {
					if finding.Check == "start" {
						verdict = finding
					}
				}
				n, refusal := node.Start(dir, options)
				want := node.Fine
				if refusal == nil {
					f.must(n.Close())
				} else {
					want = node.Problem
					refusals++
				}
				if verdict.Severity != want {
					t.Errorf("with %q as the %s's %s, starting gives %v and doctor %+v", content, m.Role, name, refusal, verdict)
				}
			}
		}
	}
	if refusals != 11 {
		t.Errorf("%d folders were refused", refusals)
	}
}
