package query

import (
	"math"
	"slices"
	"strings"
	"testing"
)

const (
	ranged  = head + "range = [0, 8]\n"
	grouped = "[groups]\nby = 'h'\nvalues = ['a', 'other']\n"
)

// Evenly spaced draws stand in for a uniform one, so the mean point is within step/draws of the value.
func TestRoundIsUnbiased(t *testing.T) {
	const draws = 1000
	for _, q := range []*Query{
		{Range: []float64{0, 8}, Grid: 2}, {Range: []float64{-0.3, 0.7}, Grid: 50}, {Range: []float64{1e9, 1e9 + 7}, Grid: 1024},
	} {
		low, high := q.Range[0], q.Range[1]
		for _, part := range []float64{math.Inf(-1), -1, 0, 0.0123, 0.5, 0.77, 0.99999, 1, 2, math.Inf(1)} {
			value := low + part*(high-low)
			want := min(max(value, low), high)
			var bias float64
			for i := range draws {
				point := q.Point(q.Round(value, (float64(i)+0.5)/draws))
				if math.Abs(point-want) >= q.Step() {
					t.Fatalf("%v: %v became %v, which is not next to it", q.Range, value, point)
				}
				bias += (point - want) / draws
			}
			if math.Abs(bias) > q.Step()/draws {
				t.Errorf("%v: rounding moves %v by %v on average", q.Range, value, bias)
			}
		}
	}
}

func TestTheEndsOfARangeAreExact(t *testing.T) {
	for grid := 2; grid <= MaxBins; grid++ {
		q := &Query{Range: []float64{-0.3, 0.9}, Grid: grid}
		for _, draw := range []float64{0, 1 - 0x1p-53} {
			if low, high := q.Round(-0.3, draw), q.Round(0.9, draw); low != 0 || high != grid-1 || q.Point(high) != 0.9 {
				t.Fatalf("with %d points, the ends become points %d and %d, at %v", grid, low, high, q.Point(high))
			}
		}
	}
}

func TestGroups(t *testing.T) {
	q := mustParse(t, ranged+"grid = 5\n"+grouped)
	got := []int{q.Bins(), q.Group("a"), q.Group("other"), q.Group("A"), q.Group("")}
	if !slices.Equal(got, []int{15, 0, 1, 2, 2}) || !slices.Equal(q.GroupLabels(), []string{"a", "other", "(other)"}) {
		t.Errorf("got %v and %q", got, q.GroupLabels())
	}
	if !mustParse(t, ranged).Extended() || !mustParse(t, minimal+grouped).Extended() {
		t.Error("a node of the first release would be sent a query that it cannot read")
	}
}

func TestMessagesOnRangesAndGroups(t *testing.T) {
	const by = ranged + "[groups]\nby = 'h'\n"
	for _, c := range []struct{ text, want string }{
		{minimal + "unit = 'kWh'", ":5: unit goes with a range"},
		{minimal + "quantiles = [0.5]", ":5: quantiles goes with a range"},
		{minimal + "grid = 5", ":5: grid goes with a range"},
		{minimal + "range = [0, 1]", ":5: a query has buckets or a range"},
		{head + "range = []", ":4: range must be two numbers"},
		{head + "range = [0, 1, 2]", ":4: range must be two numbers"},
		{head + "range = [1, 1]", ":4: range must be two numbers"},
		{head + "range = [0, nan]", ":4: range must be two numbers"},
		{head + "range = [-inf, 0]", ":4: range must be two numbers"},
		{head + "range = [1e12, 1000000000001]", ":4: range is too narrow"},
		{ranged + "grid = 0", ":5: grid cannot be zero"},
		{ranged + "grid = 1", ":5: grid = 1 is too few points"},
		{ranged + "grid = -2", ":5: grid = -2 is too few points"},
		{ranged + "grid = 9223372036854775807\n" + grouped, ":5: grid = 9223372036854775807 makes more than 1024 bins; use at most 341"},
		{ranged + `unit = "a\tb"`, ":5: unit must be plain text"},
		{ranged + "unit = '" + strings.Repeat("x", 21) + "'", ":5: unit must be plain text"},
		{ranged + "quantiles = [" + strings.Repeat("0.5, ", 21) + "]", ":5: quantiles lists 21"},
		{ranged + "quantiles = [95]", ":5: quantile 95 is repeated, or not between 0 and 1"},
		{ranged + "quantiles = [0.5, 0.5]", ":5: quantile 0.5 is repeated"},
		{ranged + "quantiles = [nan]", ":5: quantile NaN"},
		{ranged + "max_buckets = 2", ":5: with a range or [groups] one row counts"},
		{minimal + "invert = true\n" + grouped, ":5: invert does not go with"},
		{ranged + "[strata]\nby = 'h'\nvalues = ['a']", ":5: [strata] do not go with"},
		{ranged + "[budget]\nerror = 9", ":6: budget.error = 9 is out of range; use a number from 0.000008 to 8"},
		{ranged + "[groups]\nvalues = ['a']", "groups.by is missing"},
		{ranged + "[groups]\nby = 'Device'\nvalues = ['a']", ":6: groups.by must name a column"},
		{by, "groups.values is missing"},
		{by + "values = " + list(64, "v%d"), ":7: groups.values lists 64 values"},
		{by + "values = ['a', 'a']", `:7: groups.values lists "a" twice`},
		{by + "values = ['a', ' ']", ":7: value 2 of groups.values is empty"},
		{head + "buckets = " + list(342, "=%d") + "\n" + grouped, ":7: 3 groups of 342 buckets make more than 1024 bins"},
	} {
		if _, err := Parse("query.toml", []byte(c.text)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %s", err, c.want)
		}
	}
}
