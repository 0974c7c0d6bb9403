package plan

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
)

const (
	twoGroups = "[groups]\nby = 'h'\nvalues = ['a']\n"
)

func rangeQuery(t *testing.T, rest string) *query.Signed {
	t.Helper()
	q, err := query.Parse("query.toml", []byte("name = 'n'\nsql = 'SELECT 1'\nevery = '30m'\nrange = [0, 8]\nunit = 'kWh'\n"+rest))
	if err != nil {
		t.Fatal(err)
	}
	signed, err := query.Sign(key, signer, q, now)
	if err != nil {
		t.Fatal(err)
	}
	return signed
}

func mustPropose(t *testing.T, q *query.Query, devices float64) *Proposal {
	t.Helper()
	p, err := Propose(q, fleetOf(devices))
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestNoGridIsMuchBetterThanThePlanners(t *testing.T) {
	for _, rest := range []string{"", "[budget]\nepsilon = 6", summedMode, summedMode + twoGroups} {
		q := rangeQuery(t, rest).Query
		blind := q.WithGrid(mustPropose(t, q, 0).Grid)
		for _, devices := range []float64{500, 50_000} {
			least := math.Inf(1)
			for points := 2; points <= 40; points += 1 + points/8 {
				least = min(least, mustPropose(t, q.WithGrid(points), devices).typicalError)
			}
			if p := mustPropose(t, q, devices); p.typicalError > 1.02*least || p.FractionError != 0 {
				t.Errorf("%q on %v devices: %d points give %v, and the best %v", rest, devices, p.Grid, p.typicalError, least)
			}
			if got := mustPropose(t, blind, devices).typicalError; got > 1.5*least {
				t.Errorf("%q on %v devices: the grid for an unknown size gives %v, and the best %v", rest, devices, got, least)
			}
		}
	}
}

func TestQuantilesGetAFinerGridThatFitsTheGroups(t *testing.T) {
	const quantiles = summedMode + "quantiles = [0.5]\n"
	coarse := mustPropose(t, rangeQuery(t, summedMode).Query, 5000)
	if fine := mustPropose(t, rangeQuery(t, quantiles).Query, 5000); fine.Grid < 4*coarse.Grid {
		t.Errorf("%d points with quantiles, and %d without", fine.Grid, coarse.Grid)
	}
	q := rangeQuery(t, quantiles+twoGroups).Query
	q.Groups.Values = make([]string, 63)
	if p := mustPropose(t, q, 1e5); p.Grid != query.MaxBins/64 {
		t.Errorf("64 groups got %d points", p.Grid)
	}
}

func TestAPlanWithAnotherGridIsRefused(t *testing.T) {
	for _, c := range []struct {
		q     *query.Signed
		grids []int
	}{
		{rangeQuery(t, "grid = 5"), []int{0, 4, 6}},
		{rangeQuery(t, twoGroups), []int{-1, 0, 1, 513}},
		{signQuery(t, "30m", ""), []int{3}},
	} {
		for _, grid := range c.grids {
			p := first(t, c.q)
			p.Grid = grid
			if _, err := Sign(key, c.q, p); err == nil || !strings.Contains(err.Error(), "does not fit the query") {
				t.Errorf("a grid of %d: got %v", grid, err)
			}
		}
	}
}

func TestATargetIsInTheUnit(t *testing.T) {
	q := rangeQuery(t, summedMode+"[budget]\nerror = 0.1").Query
	if p := mustPropose(t, q, 1e5); p.Limit != LimitError || p.Error > 0.1 || p.Error < 0.099 {
		t.Errorf("got an error of %v, limited by %s", p.Error, p.Limit)
	}
	// Quantiles give way to the target, so the best within reach is that of the mean alone.
	q.Quantiles = []float64{0.5}
	best := roundUp(mustPropose(t, rangeQuery(t, summedMode).Query, 500).Error)
	want := fmt.Sprintf("budget.error is 0.1 kWh, but the best within reach on 500 devices is %.3g kWh", best)
	if _, err := Propose(q, fleetOf(500)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "buckets") {
		t.Errorf("got %v", err)
	}
}

// Values that are all alike need a smaller sample than the worst case, and few values a larger one.
func TestFeedbackFollowsTheValuesAndKeepsTheGrid(t *testing.T) {
	q := rangeQuery(t, summedMode+"[budget]\nerror = 0.1")
	current, err := First(q, fleetOf(1e5), now)
	if err != nil {
		t.Fatal(err)
	}
	answers := int64(1e5 * current.S[0].Float())
	for _, c := range []struct {
		valued int64
		fewer  bool
	}{{answers, true}, {answers / 10, false}} {
		ones := make([]int64, current.Grid+1)
		ones[current.Grid/2] = c.valued
		ones[current.Grid] = answers - c.valued
		pane := estimate.Pane{Mechanism: current.Mechanism, S: current.S[0], Answers: answers, Ones: ones, Batches: 1}
		e := &estimate.Epoch{Answers: answers, S: current.S, Panes: []estimate.Pane{pane}}
		p, differs := Revise(q.Query, current, fleetOf(1e7), []*estimate.Epoch{e, e, e}, nil)
		if !differs || p.Grid != current.Grid || (p.S[0] < current.S[0]) != c.fewer {
			t.Errorf("with %d values, s = %v and %d points became %+v", c.valued, current.S[0], current.Grid, p)
		}
	}
}

func TestAdviceOffersOnlyWhatHelps(t *testing.T) {
	for _, c := range []struct {
		q         *query.Signed
		want, not string
	}{
		{signQuery(t, "30m", summedMode), `window = "2h" gives`, "buckets"},
		{signQuery(t, "30m", "[budget]\nepsilon = 0.5"), `mode = "summed" at the same ε a day gives`, "groups"},
		{signQuery(t, "30m", "[parameters]\nepsilon = 0.5"), "window", "epsilon"},
		{rangeQuery(t, summedMode+"grid = 500"), "the planner's own grid gives", "quantiles"},
		{rangeQuery(t, summedMode+twoGroups), "no [groups] gives", "grid"},
	} {
		warnings := mustPropose(t, c.q.Query, 60).Warnings(c.q.Query)
		if len(warnings) == 0 {
			t.Fatalf("no warning, so no %q", c.want)
		}
		if _, advice, _ := strings.Cut(warnings[0], "would help"); !strings.Contains(advice, c.want) || strings.Contains(advice, c.not) {
			t.Errorf("want %q and no %q in: %s", c.want, c.not, warnings[0])
		}
	}
}
