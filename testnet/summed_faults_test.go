package testnet

import (
	"io"
	"math"
	"slices"
	"strings"
	"testing"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/roles/aggregator"
	"privapprox/testnet/internal/natstest"
)

// summedDefault is DefaultQuery as a summed query, with each epoch a window.
func summedDefault(epsilonPerDay float64) *query.Query {
	q := DefaultQuery()
	q.Window = q.Every
	q.Slide = q.Every
	q.Mode = query.Summed
	q.Budget = query.Budget{EpsilonPerDay: epsilonPerDay}
	return q
}

// noiseless is a daily ε at which σ² is about 1/2,000, so that every draw is 0.
const noiseless = 1e5

func TestSummedReplayHasTheNoiseOfTheQueryAsWritten(t *testing.T) {
	t.Parallel()
	windows, summary := replayAll(t, Config{Query: summedDefault(4), Data: Data{Devices: 100, Epochs: 2}, Clients: 1})
	if len(windows) != 2 || summary.Answers != 200 {
		t.Fatalf("got %d windows and %d answers, want 2 and 200", len(windows), summary.Answers)
	}
	sumTruth(t, windows...)
	// Half-hourly at ε = 4 a day, σ² is 157.52. Two proxies add it to each of 7 bins.
	want := 1.96 * math.Sqrt(2*157.52*(1-1.0/7))
	for _, b := range windows[1].Buckets {
		if math.Abs(b.CountError-want) > 0.02*want {
			t.Errorf("bucket %s has an error of %.1f, want %.1f", b.Label, b.CountError, want)
		}
	}
	// Two answers are ρ = 0.0127, between the ρ of ε = 0.5 and of ε = 1.
	if spent := summary.SummedEpsilonSpent; spent < 0.5 || spent > 1 || summary.EpsilonSpent != 0 {
		t.Errorf("a device spent ε = %v summed and %v local, want about 0.7 and 0", spent, summary.EpsilonSpent)
	}
}

func TestSummedFaultsThatChangeNoCount(t *testing.T) {
	t.Parallel()
	run := runFaulty(t, Config{Query: summedDefault(noiseless)}, 100, 2,
		ProxyDown, ClientDuplicate, ClientMalformed, ClientInvalidProof, Restart)
	run.countsAreTrue(t, 80)
	// In each epoch ten reports fail their proof, and five are all ones.
	if run.rejected != 2*15 || run.Faults[4].Count != 2*10 || run.Faults[1].Count == 0 {
		t.Errorf("got %d rejected, want 30, after %+v", run.rejected, run.Faults)
	}
}

func TestReplayedSumsRaiseNoCount(t *testing.T) {
	t.Parallel()
	run := runFaulty(t, Config{Query: summedDefault(noiseless), Proxies: 2}, 40, 2, ProxyReplay)
	run.countsAreTrue(t, 40)
	if want := "sent 3 runs again, relabelled 1 old sums and invented 2"; !strings.Contains(run.Faults[0].Text, want) {
		t.Errorf("got %q, want %q", run.Faults[0].Text, want)
	}
}

func TestSummedTamperingAndDroppingAreShown(t *testing.T) {
	t.Parallel()
	tampered := runFaulty(t, Config{Query: summedDefault(noiseless), Proxies: 2}, 100, 1, ProxyTamper)
	dropped := runFaulty(t, Config{Query: summedDefault(noiseless), Proxies: 2}, 100, 1, ProxyDrop)
	for _, run := range []faultyRun{tampered, dropped} {
		run.lossIsShown(t, 100)
	}
	got := []int64{tampered.Faults[0].Count, tampered.rejected, dropped.Faults[0].Count, dropped.incomplete}
	if !slices.Equal(got, []int64{20, 20, 20, 20}) {
		t.Errorf("altered, rejected, dropped and incomplete are %v, want 20 of each", got)
	}
}

func TestAlteredSumGoesUnseenUnlessGross(t *testing.T) {
	t.Parallel()
	run := runFaulty(t, Config{Query: summedDefault(noiseless), Proxies: 2}, 100, 2, ProxyAlterSum)
	slight := run.windows[0]
	if slight.Status != estimate.StatusOK || !strings.Contains(run.Faults[0].Text, "moved 1 device ") {
		t.Fatalf("the slightly altered window is %s, after: %s", slight.Status, run.Faults[0].Text)
	}
	for i, off := range []float64{+1, -1, 0} {
		if b := slight.Buckets[i]; math.Abs(b.Count-float64(*b.Truth)-off) > 0.01 {
			t.Errorf("bucket %s counts %.2f of %d, want it off by %v", b.Label, b.Count, *b.Truth, off)
		}
	}
	if gross := run.windows[1]; gross.Status == estimate.StatusOK || len(gross.Buckets) > 0 {
		t.Errorf("the grossly altered window is %s, with buckets %+v", gross.Status, gross.Buckets)
	}
}

func TestSummedReplayOnACluster(t *testing.T) {
	t.Parallel()
	config := Config{Query: summedDefault(noiseless), NATS: aggregator.NATS{URL: natstest.Start(t, 1).URL()}, Aggregators: 2}
	runFaulty(t, config, 40, 2).countsAreTrue(t, 40)
}

func TestDashboardShowsNoLocalEpsilonForASummedQuery(t *testing.T) {
	t.Parallel()
	b := browse(t, Config{Query: summedDefault(4), Data: Data{Devices: 40, Epochs: 2}})
	if windows := b.windows(b.first, 9); len(windows) != 2 || b.summary().Epochs != 2 {
		t.Fatalf("got %d windows, want the replay's 2", len(windows))
	}
	const definition = `"name": "on", "mode": "summed", "sql": "SELECT 1", "every": "30m", "buckets": [{"match": "[1, 1]"}]`
	read := func(path, body string) string {
		stream := b.open(path, body)
		defer stream.Close()
		text, err := io.ReadAll(stream)
		if err != nil {
			t.Fatal(err)
		}
		return string(text)
	}
	forecast := fetchJSON[struct {
		Expected struct {
			Epsilon *float64
			Summed  struct {
				PerDay float64 `json:"epsilon_per_day"`
			}
		}
		Modes []struct{ Local, Summed float64 }
	}](b, "/plan", `{"devices": 2000, "definition": {`+definition+`}}`)
	if e := forecast.Expected; e.Epsilon != nil || math.Abs(e.Summed.PerDay-4) > 0.001 {
		t.Errorf("the planner expects %+v, want only a summed ε of 4 a day", e)
	}
	if at4 := forecast.Modes[3]; at4.Summed == 0 || at4.Local < 10*at4.Summed {
		t.Errorf("at ε = 4 a day the errors are %+v, want the summed one far lower", at4)
	}

	b.windows(b.submit(definition), 2)
	b.api = strings.TrimSuffix(b.api, "/api/v1")
	metrics := read("/metrics", "")
	for !strings.Contains(metrics, "window_answers") { // the list of queries is up to a second old
		if err := pause(b.ctx, lookAgain); err != nil {
			t.Fatal(err)
		}
		metrics = read("/metrics", "")
	}
	if !strings.Contains(metrics, `window_summed_epsilon_per_day{query="on"}`) || strings.Contains(metrics, "window_epsilon") {
		t.Errorf("want summed gauges and no local ε in:\n%s", metrics)
	}
}
