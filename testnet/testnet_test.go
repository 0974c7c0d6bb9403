package testnet

import (
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/roles/client/readings"
)

func exampleQuery(t *testing.T, name string) *query.Query {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("..", "examples", name))
	if err != nil {
		t.Fatal(err)
	}
	q, err := query.Parse(name, text)
	if err != nil {
		t.Fatal(err)
	}
	return q
}

func meterData(t *testing.T) Data {
	return Data{File: sharedData(t, "meters_537.csv"), Format: readings.ImportOptions{DeviceColumn: "household"}}
}

func replayAll(t *testing.T, config Config) ([]*estimate.Window, Summary) {
	t.Helper()
	fleet, err := Start(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	var windows []*estimate.Window
	summary, err := fleet.Run(t.Context(), func(w *estimate.Window) error { windows = append(windows, w); return nil })
	if err = errors.Join(err, fleet.Close()); err != nil {
		t.Fatal(err)
	}
	return windows, summary
}

// sumTruth adds up the truth of some windows, and checks each estimate. Three
// 95% half-widths are 5.9 standard deviations: a false alarm in 10⁸ buckets.
func sumTruth(t *testing.T, windows ...*estimate.Window) []int64 {
	t.Helper()
	total := make([]int64, len(windows[0].Buckets))
	for _, window := range windows {
		for i, b := range window.Buckets {
			if total[i] += *b.Truth; math.Abs(b.Count-float64(*b.Truth)) > 3*b.CountError {
				t.Errorf("window ending %s, bucket %s: %.0f ± %.0f, but the truth is %d", window.End, b.Label, b.Count, b.CountError, *b.Truth)
			}
		}
	}
	return total
}

func TestMetersMatchTheirReferenceFigures(t *testing.T) {
	t.Parallel()
	data := meterData(t)
	data.Epochs = 6
	windows, summary := replayAll(t, Config{Query: exampleQuery(t, "meters.toml"), Data: data, Clients: 2})
	if len(windows) != 6 || summary.Intervals != 6*7 {
		t.Fatalf("got %d windows and %d intervals, want 6 and 42", len(windows), summary.Intervals)
	}
	if got, want := sumTruth(t, windows[3]), []int64{962, 346, 230, 159, 125, 97, 229}; !slices.Equal(got, want) {
		t.Errorf("the first two hours have truth %v, want %v", got, want)
	}
	for i, w := range windows {
		if want := min(i+1, 4); w.Epochs != want || w.End.Sub(w.Start).Minutes() != float64(30*want) {
			t.Errorf("window %d has %d epochs from %s to %s, want %d", i, w.Epochs, w.Start, w.End, want)
		}
	}
}

func TestTaxiVendorsMatchTheirReferenceFigures(t *testing.T) {
	t.Parallel()
	data := Data{File: sharedData(t, "taxi_2013_01.csv"), Format: readings.ImportOptions{DeviceColumn: "taxi", TimeColumns: []string{"pickup"}}}
	windows, _ := replayAll(t, Config{Query: exampleQuery(t, "taxi-vendor.toml"), Data: data, Clients: 2})
	if got, want := sumTruth(t, windows...), []int64{7268, 7174}; !slices.Equal(got, want) {
		t.Errorf("taxi-days by vendor are %v, want %v", got, want)
	}
}

func TestTruthLeavesOutTheEpochsThatAWindowDoes(t *testing.T) {
	t.Parallel()
	q := DefaultQuery()
	q.Budget.Epsilon, q.Parameters = 0, &query.Parameters{Mechanism: "subset", Epsilon: 2, S: 0.5}
	// About half of the epochs reach the minimum batch.
	windows, _ := replayAll(t, Config{Query: q, Data: Data{Devices: 60, Epochs: 32}, Clients: 1})
	mixed := 0
	for _, w := range windows {
		if w.Status == estimate.StatusTooFew {
			continue
		}
		total := *w.NoValue.Truth
		for _, b := range w.Buckets {
			total += *b.Truth
		}
		if total != int64(60*w.Epochs) {
			t.Errorf("a window of %d epochs has a truth of %d device-epochs", w.Epochs, total)
		}
		mixed += min(w.EpochsOmitted, 1)
	}
	if mixed == 0 { // a chance of 1 in 10⁷
		t.Error("no window left out only some of its epochs")
	}
}

func TestInterruptedRunRemovesItsState(t *testing.T) {
	temporary := t.TempDir()
	t.Setenv("TMPDIR", temporary)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	fleet, err := Start(ctx, Config{Data: Data{Devices: 50}, Clients: 2})
	if err != nil {
		t.Fatal(err)
	}
	summary, err := fleet.Run(ctx, func(*estimate.Window) error { interrupt(); return nil })
	if !errors.Is(err, context.Canceled) || summary.Windows == 0 || summary.Epochs == 48 {
		t.Errorf("got %+v and %v, want part of a run and a cancellation", summary, err)
	}
	if err := fleet.Close(); err != nil {
		t.Fatal(err)
	}
	if left, _ := os.ReadDir(temporary); len(left) > 0 {
		t.Errorf("%v was left behind", left)
	}
}
