package testnet

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"privapprox/node"
	"privapprox/protocol/estimate"
	"privapprox/protocol/wire"
	"privapprox/testnet/internal/rig"
	"privapprox/testnet/internal/tap"
)

func (f *testFleet) backUp() string {
	f.t.Helper()
	backup := filepath.Join(f.t.TempDir(), "backup")
	f.must(node.Backup(f.ctx, f.Aggregator.Dir, backup))
	return backup
}

func (f *testFleet) restore(backup string) {
	f.t.Helper()
	f.must(f.Aggregator.Stop())
	f.Aggregator.Dir = backup
	f.must(f.Aggregator.Start())
	f.wait(5 * time.Second)
}

func (f *testFleet) closedEpochs() int {
	f.t.Helper()
	return int(f.status().Queries[0].NextEpoch - f.query.Plan.First)
}

func TestARestoredAggregatorDoesNotWaitForDeletedRuns(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	f.addClient(30)
	f.submit(sharpQuery)
	backup := f.backUp()
	f.run(0, 1)
	f.must(f.Proxies[0].Stop()) // one that is down must not hold up the rest either
	f.restore(backup)
	f.run(2)
	f.wait(30 * time.Minute)
	if closed := f.closedEpochs(); closed != 3 {
		t.Fatalf("%d of 3 epochs are closed", closed)
	}
	windows := f.windows(3)
	expect(t, windows[1], estimate.StatusTooFew)
	expect(t, windows[2], estimate.StatusDegraded, 10, 10, 10)
}

func TestAProxyThatSkipsAnEpochCannotCloseItForOthers(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{Prepare: func(m *rig.Member) {
		if m.Role == node.RoleProxy && m.Number == 0 {
			skipped := false
			m.Options.WrapHost = tap.Runs(func(run tap.Run, send tap.SendRun) (*wire.RunAck, error) {
				if !skipped {
					skipped = true
					return &wire.RunAck{}, nil
				}
				return send(run)
			})
		}
	}})
	f.submit(sharpQuery)
	f.must(f.Proxies[1].Stop())
	f.run(0, 1, 2)
	if closed := f.closedEpochs(); closed != 0 {
		t.Fatalf("%d epochs closed without the proxy that is down", closed)
	}
	f.must(f.Proxies[1].Start())
	f.wait(5 * time.Second)
	if closed := f.closedEpochs(); closed != 3 {
		t.Errorf("%d of 3 epochs are closed", closed)
	}
}

func TestARestoreNeverReusesARevision(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	f.addClient(30)
	f.submit(sharpQuery)
	first, second := f.backUp(), f.backUp()

	// Each restore signs a revision that the other copy does not have.
	f.restore(first)
	lost := f.status().Queries[0].Plan
	f.run(0)
	f.reach(1, rig.Recorded)
	f.must(f.Aggregator.Stop())
	f.reach(1, rig.Sent, rig.Sealed)
	f.restore(second)
	resumed := f.status().Queries[0].Plan
	if lost.Revision <= f.query.Plan.Revision+1 || resumed.Revision <= lost.Revision+1 {
		t.Fatalf("the restores signed revisions %d and %d", lost.Revision, resumed.Revision)
	}
	if _, err := os.Stat(filepath.Join(second, "restored.json")); err == nil {
		t.Error("the next start would be taken for a restore too")
	}
	f.run(2, 3)
	windows := f.windows(4)
	if w := windows[1]; w.Status != estimate.StatusTooFew || w.Rejected != 30 {
		t.Errorf("answers under the lost revision gave %+v", w)
	}
	expect(t, windows[3], estimate.StatusOK, 10, 10, 10)
}
