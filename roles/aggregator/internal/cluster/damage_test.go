package cluster

import (
	"bytes"
	"context"
	"reflect"
	"testing"

	"github.com/libp2p/go-libp2p/core/test"

	"privapprox/protocol/query"
	"privapprox/roles/aggregator/internal/join"
	"privapprox/roles/aggregator/internal/store"
)

func putRun(t *testing.T, c *Cluster, closing *join.Closing, proxy join.Sealer, records []byte) store.Run {
	t.Helper()
	run := store.Run{Query: closing.Query, Epoch: closing.Epoch, Proxy: proxy.ID}
	shape := store.Shape{RecordSize: closing.RecordSize, Records: int64(len(records) / closing.RecordSize)}
	must(t, c.PutRun(run, shape, proxy.Sealed, bytes.NewReader(records)))
	return run
}

func TestAnEpochClosesWithoutARunThatNATSLost(t *testing.T) {
	c := openCluster(t)
	// Each harms the last chunk, so that the tasks before it tally the run.
	for i, harm := range []func(store.Run, *seal) error{
		func(_ store.Run, s *seal) error {
			return c.call(func(ctx context.Context, streams *streams) error {
				return streams.runs.DeleteMsg(ctx, s.Chunks[len(s.Chunks)-1].Sequence)
			})
		},
		func(run store.Run, _ *seal) error { // its number has gone to another message
			return update(c, sealKey(run), func(s *seal) { s.Chunks[len(s.Chunks)-1].Sequence-- })
		},
	} {
		id := query.ID{byte(i)}
		closing, runs := sealedEpoch(t, id)
		must(t, c.Append(int64(i), store.Document{ID: id, Query: []byte{1}, First: first}))
		closing.Cells[0] = append(closing.Cells[0], join.Sealer{ID: test.RandPeerIDFatal(t), Operator: "c", Sealed: closing.Cells[0][0].Sealed})
		proxies := closing.Cells[0]
		putRun(t, c, closing, proxies[0], runs[0])
		putRun(t, c, closing, proxies[1], runs[1])
		run := putRun(t, c, closing, proxies[2], runs[1])
		s, _, err := get[seal](c, sealKey(run))
		must(t, err)
		if records, err := c.fromLeader(run, s.Chunks[0]); err != nil || !s.Chunks[0].is(records) {
			t.Fatalf("the leader did not give a chunk that it has: %v", err)
		}
		must(t, harm(run, s))

		late := *closing
		late.Cells = [][]join.Sealer{append([]join.Sealer{}, proxies...)}
		decided, tallies, err := c.Tally(t.Context(), closing)
		must(t, err)
		closed, statuses, err := decided.Result(tallies)
		must(t, err)
		if !closed.Degraded || closed.Answers != answers*8/10 || statuses[2].Missed != 1 || tallies[0].Runs[2].Shares != 0 {
			t.Errorf("harm %d gave %+v and %+v", i, closed, statuses)
		}
		decided, tallies, err = c.Tally(t.Context(), &late)
		must(t, err)
		if again, _, err := decided.Result(tallies); err != nil || !reflect.DeepEqual(again, closed) {
			t.Errorf("a second aggregator got %+v, and the first %+v", again, closed)
		}
	}
}

func TestSweepTakesWhatAClosedEpochLeftAndNothingElse(t *testing.T) {
	c, id := openCluster(t), query.ID{7}
	closing, runs := sealedEpoch(t, id)
	must(t, c.Append(0, store.Document{ID: id, Query: []byte{1}, First: first}))
	for i, proxy := range closing.Cells[0] {
		putRun(t, c, closing, proxy, runs[i])
	}
	_, _, err := c.Tally(t.Context(), closing)
	must(t, err, create(c, task{Query: id, Epoch: first - 1}.tallyKey(), outcome{}))
	closing.Epoch++
	putRun(t, c, closing, closing.Cells[0][0], runs[0])

	must(t, c.Sweep(func(_ query.ID, epoch query.Epoch) bool { return epoch <= first }))
	for kind, want := range map[string]int{"runs": 1, "state.seal": 1, "state.tally": 0, "state.closing": 0} {
		left := make(map[queryEpoch]bool)
		if must(t, c.findEpochs(kind, left)); len(left) != want || left[queryEpoch{id, first + 1}] != (want == 1) {
			t.Errorf("%s is left for %v", kind, left)
		}
	}
}
