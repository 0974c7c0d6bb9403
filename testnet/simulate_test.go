package testnet

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"runtime"
	"testing"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

func simulate(t *testing.T, config SimulateConfig) *Simulation {
	t.Helper()
	result, err := Simulate(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func TestSimulationDependsOnTheSeedAlone(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	on := func(cores int, seed uint64) string {
		runtime.GOMAXPROCS(cores)
		result := simulate(t, SimulateConfig{Data: Data{Devices: 60, Epochs: 4}, Runs: 70, Seed: seed})
		text, err := json.Marshal(result.Buckets)
		if err != nil {
			t.Fatal(err)
		}
		return string(text)
	}
	one := on(1, 7)
	if five := on(5, 7); one != five {
		t.Errorf("one core gives\n%s\nand five give\n%s", one, five)
	}
	if one == on(1, 8) {
		t.Error("another seed gives the same result")
	}
}

func TestSimulationHasTheTestnetsWindows(t *testing.T) {
	q, data := DefaultQuery(), Data{Devices: 60, Epochs: 5}
	q.Window, q.Slide = 3*q.Every, 2*q.Every
	windows, _ := replayAll(t, Config{Query: q, Data: data, Clients: 1})
	result := simulate(t, SimulateConfig{Query: q, Data: data, Runs: 1})
	if result.Windows != len(windows) {
		t.Fatalf("%d windows, but the testnet has %d", result.Windows, len(windows))
	}
	for i, bucket := range result.Buckets {
		var truth float64
		for _, window := range windows {
			truth += float64(*window.Buckets[i].Truth)
		}
		if want := truth / float64(len(windows)); *bucket.Truth != want {
			t.Errorf("%s: mean truth %g, but the testnet has %g", bucket.Label, *bucket.Truth, want)
		}
	}
}

func TestSimulationStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	config := SimulateConfig{Data: Data{Devices: 40, Epochs: 1}, Runs: math.MaxInt32, Progress: func(int, int) { cancel() }}
	if _, err := Simulate(ctx, config); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
}

func TestPlannerHalvesTheVarianceOfFairCoinsOnMeters(t *testing.T) {
	const epsilon = 2
	planned := exampleQuery(t, "meters.toml")
	planned.Window, planned.Parameters, planned.Budget.Epsilon = planned.Every, nil, epsilon
	// Two one-hot truths differ in two bits, so ε = 2·ln((1+p)/(1−p)) at q = 0.5.
	fair, p := *planned, math.Tanh(epsilon/4.0)
	fair.Budget.Epsilon, fair.Parameters = 0, &query.Parameters{Mechanism: "two-coin", S: 1, P: p, Q: 0.5}

	var windows float64
	variance := func(q *query.Query) (sum float64) {
		result := simulate(t, SimulateConfig{Query: q, Data: meterData(t), Runs: 30, Seed: 1})
		if math.Abs(result.Epsilon-epsilon) > 1e-4 || result.Answers != 537 {
			t.Fatalf("ε = %g with %g answers an epoch: not a comparison of noise at equal ε", result.Epsilon, result.Answers)
		}
		for _, bucket := range result.Buckets {
			sum += *bucket.RMSE * *bucket.RMSE
		}
		windows = float64(result.Windows)
		return sum
	}
	got := variance(&fair) / variance(planned)

	best, err := mechanism.Best(epsilon, len(planned.Buckets), 1)
	if err != nil {
		t.Fatal(err)
	}
	m, err := mechanism.New(best, len(planned.Buckets), 1)
	if err != nil {
		t.Fatal(err)
	}
	want := (1 - p*p) / (4 * p * p) / m.Variance()
	// A mean of n squared errors has relative variance 2/n, even if a window's buckets
	// move as one, and a ratio of two has 4/n. This is four standard errors: 15%.
	tolerance := 4 * math.Sqrt(4/windows)
	t.Logf("variance ratio %.3f, predicted %.3f", got, want)
	if math.Abs(got/want-1) > tolerance || math.Round(want) != 2 {
		t.Errorf("fair coins have %.3f times the variance, want %.3f ± %.0f%%, which is about 2", got, want, 100*tolerance)
	}
}

// Two epochs still have the noise that a whole day's budget needs.
func TestSimulatingASummedQuery(t *testing.T) {
	const runs, epochs = 100, 2
	q := exampleQuery(t, "meters-summed.toml")
	for _, batches := range []int{1, 3} {
		result := simulate(t, SimulateConfig{Query: q, Data: Data{Devices: 120, Epochs: epochs}, Runs: runs, Batches: batches})
		var variance float64
		for _, bucket := range result.Buckets {
			variance += *bucket.RMSE * *bucket.RMSE / float64(len(result.Buckets))
		}
		want := float64(batches) * 2 * 157.52 * (1 - 1.0/8)
		// Four standard errors of a mean of squares, counting six free buckets a window: 16%.
		if math.Abs(variance/want-1) > 4*math.Sqrt(2.0/(6*runs*epochs)) || result.Summed.EpsilonPerDay != 4 {
			t.Errorf("%d batches: a variance of %.0f at %+v, want %.0f", batches, variance, result.Summed, want)
		}
	}
}
