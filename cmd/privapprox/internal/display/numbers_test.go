package display

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
)

const anHour = protocol.Duration(time.Hour)

func meanQuery() *query.Query {
	return &query.Query{Name: "load", Every: anHour, Window: anHour, Range: []float64{0, 8}, Unit: "kWh"}
}

func meanWindow(hour int, mean, halfWidth float64) *estimate.Window {
	start := time.Date(2026, time.January, 12, hour, 0, 0, 0, time.UTC)
	return &estimate.Window{
		Start: start, End: start.Add(time.Hour), Status: estimate.StatusOK, Answers: 50_000,
		Numbers: estimate.Numbers{
			Mean:  &estimate.Figure{Value: &mean, Error: &halfWidth},
			Total: &estimate.Figure{Value: new(50_000 * mean), Error: new(50_000 * halfWidth)},
		},
	}
}

// shows checks that text fits a terminal, spells its numbers out, and matches each pattern.
func shows(t *testing.T, text string, patterns ...string) {
	t.Helper()
	for line := range strings.SplitSeq(text, "\n") {
		if columns(line) > Width || regexp.MustCompile(`NaN|Inf|\de[-+]\d`).MatchString(line) {
			t.Errorf("too wide, or not a plain number: %s", line)
		}
	}
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(text) {
			t.Errorf("no %s in\n%s", pattern, text)
		}
	}
}

func TestAFigureHasTheDigitsOfItsErrorWhichIsRoundedUp(t *testing.T) {
	for want, f := range map[string]figure{
		"0.966 ± 0.058":           around(0.96612, 0.0571),
		"43,250 ± 1,201":          around(43250.4, 1200.2),
		"0.00 ± 0.20":             around(-0.001, 0.2),
		"-1,234.5 ± 2.0":          around(-1234.5, 2),
		"0.00000012 ± 0.00000030": around(1.2e-7, 3e-7),
		"0 ± 0":                   around(0, 0),
		"3.40 (3.09 to 3.72)":     fromQuantile(estimate.Quantile{Value: new(3.4), Low: new(3.099), High: new(3.711)}, ""),
		"unknown":                 fromEstimate(&estimate.Figure{}, "kWh"),
	} {
		if got := f.text(f.decimals()); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestASeriesOfMeansHasALineAWindowAndMarksEachCaveat(t *testing.T) {
	series := NewSeries(meanQuery(), anHour)
	var text string
	for hour := range 6 {
		w := meanWindow(hour, 0.865, 0.057)
		switch hour {
		case 1, 2:
			w.Status = estimate.StatusDegraded
		case 3:
			w.Mean = &estimate.Figure{}
		case 4:
			w.Status = estimate.StatusTooFew
		case 5:
			w.End = w.Start.Add(time.Minute)
		}
		text += series.Next(w)
	}
	shows(t, text, `00:00 +0.865 ± 0.057 kWh +43,250 ± 2,850 +50,000`, `01:00!.*\n! Degraded`, `02:00!.*\n2026`,
		`03:00! +unknown.*\n! Unknown: too few values`, `04:00 +too few`, `05:00!.*\n! This window is 1m long`)
	if n := strings.Count(text, "(UTC)"); n != 1 {
		t.Errorf("%d headings in\n%s", n, text)
	}
}

func TestGroupsShowTheirTruthAndWhyAFigureIsUnknown(t *testing.T) {
	q := meanQuery()
	q.Quantiles = []float64{0.5, 0.999}
	q.Groups = &query.Groups{By: "heating", Values: []string{"electric"}}
	w := meanWindow(0, 2, 0.25)
	w.Mean.Truth = new(2.5)
	w.Quantiles = []estimate.Quantile{{Q: 0.5, Value: new(1.5), Low: new(1.0), High: new(1.75), Truth: new(1.25)}}
	w.Groups = []estimate.Group{{Label: "electric", Count: -3, CountError: 9}, {Label: "other", Numbers: w.Numbers}}
	shows(t, Window(w, q), `electric +unknown`, `other +2.00 ± 0.25 kWh +2.50\*`, `other +1.50 kWh \(1.00 to 1.75\) +1.25 `,
		`p99.9`, `electric +-3 ± 9`, `Unknown: too few values`)

	q = &query.Query{Groups: q.Groups}
	w = &estimate.Window{Groups: []estimate.Group{
		{Label: "electric", Buckets: []estimate.GroupBucket{{Label: "low", Count: 2, CountError: 9}}},
		{Label: "other", Buckets: []estimate.GroupBucket{{Label: "low", Fraction: new(0.25), FractionError: new(0.01)}}},
	}}
	shows(t, Window(w, q), `heating = electric.*\n.*\n  low .* unknown +2 ± 9`, `low .* 25.0% ± 1.0`, `Unknown: too few values`)
}

func TestAProfileHasARowForEachPeriod(t *testing.T) {
	q := meanQuery()
	q.Groups = &query.Groups{By: "heating", Values: []string{"electric", "heat-pump", "gas", "wood"}}
	var windows []*estimate.Window
	for day, label := range []string{"Monday", "Tuesday"} {
		w := meanWindow(day, 1, 0.25)
		w.Profile = &estimate.Profile{By: estimate.ByWeekday, Timezone: "Europe/Zurich", Index: day, Label: label}
		for range q.GroupCount() {
			w.Groups = append(w.Groups, estimate.Group{Numbers: meanWindow(0, 3, 0.5).Numbers})
		}
		windows = append(windows, w)
	}
	windows[1] = &estimate.Window{Start: windows[1].Start, Status: estimate.StatusTooFew, Profile: windows[1].Profile}
	shows(t, Profile(windows, q), `by weekday in Europe/Zurich`, `Monday +1.00 ± 0.25 kWh █+░+`, `Tuesday \[1\] +unknown`,
		`other: mean\n  Monday .*3.00 ± 0.50 kWh`, `\[1\] Too few`)
}

func TestHugeAndTinyFiguresFit(t *testing.T) {
	for _, size := range []float64{1e-12, 1e4, 1e9, 1e15} {
		q := meanQuery()
		q.Range = []float64{-size, size}
		q.Unit = "kilowatt-hours a day"
		w := meanWindow(0, -size/3, size/70)
		w.Mean.Truth = w.Mean.Value
		w.Total.Truth = w.Total.Value
		w.Profile = &estimate.Profile{}
		shows(t, NewSeries(q, anHour).Next(w)+Window(w, q)+Profile([]*estimate.Window{w}, q), "kilowatt-hours")
	}
}
