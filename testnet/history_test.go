package testnet

import (
	"math"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"privapprox/protocol/estimate"
	"privapprox/protocol/wire"
	"privapprox/roles/analyst"
	"privapprox/testnet/internal/rig"
)

func TestHistoryEqualsWhatWasPublishedUntilItIsPruned(t *testing.T) {
	onBothStores(t, rig.Options{}, historyUntilPruned)
}

func historyUntilPruned(t *testing.T, f *testFleet) {
	f.addClient(30)
	f.submit(strings.NewReplacer("[parameters]", "window = '3h'\n[parameters]\ns = 0.7", "= 20", "= 2").Replace(sharpQuery))
	f.run(0, 1, 2, 3, 4)
	published := f.windows(5)
	history := func(h wire.History) (windows []*estimate.Window, notes string) {
		for window, err := range f.Analyst.ExplainedHistory(f.ctx, "level", h, func(note string) { notes += note }) {
			f.must(err)
			windows = append(windows, window)
		}
		return windows, notes
	}
	_, err := f.Analyst.Stop(f.ctx, "level")
	f.must(err)
	for _, want := range published {
		got, notes := history(wire.History{From: want.Start, To: want.End})
		if want.Answers == 0 || notes != "" || !reflect.DeepEqual(got, []*estimate.Window{want}) {
			t.Errorf("history gave %+v and %q, but %+v was published", got, notes, want)
		}
	}

	// It is now within the sixth epoch, so three hours ago was within the third.
	f.stopAggregators()
	path := filepath.Join(f.Aggregator.Dir, "config.toml")
	config, err := os.ReadFile(path)
	f.must(err)
	f.must(os.WriteFile(path, []byte(strings.Replace(string(config), "[aggregator]\n", "[aggregator]\nretention = '3h'\n", 1)), 0o600))
	f.must(f.Aggregator.Start())
	for {
		got, notes := history(wire.History{})
		if strings.Contains(notes, "retention") {
			if !reflect.DeepEqual(got, published[4:]) {
				t.Errorf("after pruning, history gave %+v, want %+v", got, published[4])
			}
			break
		}
	}
	var watched []*estimate.Window
	for window, err := range f.Analyst.Watch(f.ctx, "level", analyst.WatchOptions{Last: math.MaxInt64}) {
		f.must(err)
		watched = append(watched, window)
	}
	if !reflect.DeepEqual(watched, published[4:]) {
		t.Errorf("after pruning, watch gave %+v, want only the window that is still whole", watched)
	}
}
