package testnet

import (
	"os"
	"path/filepath"
	"testing"

	"privapprox/node"
	"privapprox/protocol/schema"
	"privapprox/testnet/internal/rig"
)

func TestTheNewestSchemaReachesEveryAnalyst(t *testing.T) {
	onBothStores(t, rig.Options{}, func(t *testing.T, f *testFleet) {
		options := f.Aggregator.Options
		joinAnalyst := func() string {
			dir := filepath.Join(t.TempDir(), "analyst")
			invite, err := f.Owner.Invite(node.InviteOptions{Role: node.RoleAnalyst})
			f.must(err)
			joined, err := node.Join(dir, invite, node.JoinOptions{})
			f.must(err)
			_, _, err = f.Owner.Add(joined.Request)
			f.must(err)
			return dir
		}
		set := func(owner *node.Owner, table string) {
			_, err := owner.SetSchema(&schema.Schema{Tables: []schema.Table{{Name: table}}})
			f.must(err)
		}
		expect := func(dir, table string) {
			t.Helper()
			published, err := node.FetchSchema(f.ctx, dir, options)
			if err != nil || published == nil || published.Tables[0].Name != table {
				t.Fatalf("got %+v, %v; want the table %s", published, err, table)
			}
		}
		laptop, analyst := joinAnalyst(), joinAnalyst()
		f.must(f.Aggregator.Start())
		if published, err := node.FetchSchema(f.ctx, analyst, options); published != nil || err != nil {
			t.Fatalf("before any was set: %+v, %v", published, err)
		}
		set(f.Owner, "first")
		expect(analyst, "first")

		// The owner moves to another machine. The clock stands still throughout.
		withKey := options
		withKey.FleetKey = filepath.Join(f.Aggregator.Dir, "fleet.key")
		remote, err := node.OpenOwner(laptop, withKey)
		f.must(err)
		defer remote.Close()
		f.must(remote.Sync(f.ctx))
		set(remote, "second")
		f.must(remote.Sync(f.ctx))
		expect(f.Aggregator.Dir, "second")
		expect(analyst, "second") // although it offers the first

		if len(f.Aggregators) > 1 {
			f.stopAggregators() // a start reads the cluster at once, with no wait for the next look
			f.must(f.Aggregators[1].Start())
			expect(f.Aggregators[1].Dir, "second")
			return
		}
		// An aggregator that has lost the schema gets it back from an analyst.
		f.must(os.RemoveAll(filepath.Join(f.Aggregator.Dir, "schemas")))
		expect(analyst, "second")
		expect(f.Aggregator.Dir, "second")

		f.stopAggregators()
		if published, err := node.FetchSchema(f.ctx, analyst, options); err == nil || published == nil {
			t.Errorf("with the aggregator down: %+v, %v; want the folder's copy and an error", published, err)
		}
	})
}
