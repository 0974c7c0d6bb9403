package testnet

import (
	"math"
	"os"
	"path/filepath"
	"testing"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/testnet/internal/dataset"
)

func parseQuery(t *testing.T, text string) *query.Query {
	t.Helper()
	q, err := query.Parse("q.toml", []byte("name = 'q'\nsql = 'SELECT sum(kwh) FROM readings'\n"+text))
	if err != nil {
		t.Fatal(err)
	}
	return q
}

const byHeating = "[groups]\nby = 'heating'\nvalues = ['electric', 'heat-pump']"

func TestTheMetersGroupsMatchTheirReferenceFigures(t *testing.T) {
	t.Parallel()
	q := parseQuery(t, "every = '1d'\nrange = [0, 100]\n"+byHeating)
	data := meterData(t)
	table, err := dataset.LoadTable(t.Context(), q, dataset.Options{
		File: data.File, Import: data.Format, LabelsFile: sharedData(t, "meters_537_heating.csv"), Epochs: 1,
	})
	if err != nil {
		t.Fatal(err)
	}
	window := estimate.Window{Groups: make([]estimate.Group, 3)}
	for i := range window.Groups {
		window.Groups[i].Mean = &estimate.Figure{}
	}
	table.Counts(q)[0].Annotate(&window)
	for i, want := range []struct {
		count int64
		mean  float64
	}{{58, 23.04}, {90, 27.58}, {389, 48.19}} {
		if g := window.Groups[i]; *g.Truth != want.count || math.Abs(*g.Mean.Truth-want.mean) > 0.005 {
			t.Errorf("group %d has %d meters and the mean %v, want %v", i, *g.Truth, *g.Mean.Truth, want)
		}
	}
}

// No reading is on the grid, so a truth of rounded values would differ.
func TestAProfilesTruthIsOfTheClippedValuesOfItsWeekday(t *testing.T) {
	t.Parallel()
	rows := "device,time,kwh\n"
	for _, epoch := range []string{"05T00:00:00Z,0.25", "05T12:00:00Z,9", "06T00:00:00Z,1.25"} {
		for _, device := range "abcdefgh" {
			rows += string(device) + ",2026-01-" + epoch + "\n"
		}
	}
	data := Data{File: filepath.Join(t.TempDir(), "readings.csv"), Labels: filepath.Join(t.TempDir(), "labels.csv")}
	for path, text := range map[string]string{data.File: rows, data.Labels: "device,heating\na,electric\nb,electric\nc,oil"} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	q := parseQuery(t, "every = '12h'\nrange = [0, 2]\ngrid = 3\nquantiles = [0.5]\n"+byHeating+"\n[budget]\nepsilon = 20")
	fleet, err := Start(t.Context(), Config{Query: q, Data: data, Clients: 1, Proxies: 2, MinBatch: 2})
	if err != nil {
		t.Fatal(err)
	}
	defer fleet.Close()
	summary, err := fleet.Run(t.Context(), func(*estimate.Window) error { return nil })
	if err != nil || summary.Intervals < 3*9 { // each window has at least 3 counts, 4 totals and 2 means
		t.Fatalf("%d intervals, %v", summary.Intervals, err)
	}
	windows, err := fleet.Profile(t.Context(), estimate.ByWeekday, "Asia/Tokyo")
	if err != nil {
		t.Fatal(err)
	}
	// The second epoch starts on Monday there, and has its middle on Tuesday.
	// The mean, the median, the total, and the electric meters' count and total.
	want := map[int][5]float64{0: {0.25, 0.25, 2, 2, 0.5}, 1: {1.625, 1.25, 26, 4, 6.5}}
	for _, w := range windows {
		electric := w.Groups[0]
		got := [5]float64{*w.Mean.Truth, *w.Quantiles[0].Truth, *w.Total.Truth, float64(*electric.Truth), *electric.Total.Truth}
		if got != want[w.Profile.Index] || math.Abs(electric.Count-got[3]) > 0.5 {
			t.Errorf("%s: got %v and a count of %v, want %v", w.Profile.Label, got, electric.Count, want[w.Profile.Index])
		}
		delete(want, w.Profile.Index)
	}
	if len(want) > 0 {
		t.Errorf("no window for %v", want)
	}
}
