package query

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
)

// Groups splits the fleet by a value that is as private as the answer: a group
// for each of Values, and a last one for all other devices.
type Groups struct {
	// By is a column of the SQL's result, or else a label.
	By     string   `json:"by"`
	Values []string `json:"values"`
}

// MaxBins is the most that a query may have, "no value" aside.
const MaxBins = maxBuckets

const (
	maxGroups    = 64
	maxQuantiles = 20
	maxUnitRunes = 20
	// maxMagnitude keeps a total's variance over the largest fleet far from overflow.
	maxMagnitude = 1e15
)

// Positions counts the buckets, or the points of the grid. For a query with a
// range, it is 0 until the analyst or a plan has set the grid.
func (q *Query) Positions() int { return cmp.Or(len(q.Buckets), q.Grid) }

// Bins counts the positions of all groups. Position i of group g is bin
// g·Positions + i, and "no value" comes after them all.
func (q *Query) Bins() int { return q.GroupCount() * q.Positions() }

// WithGrid returns a copy of q with the grid that a plan has chosen.
func (q *Query) WithGrid(points int) *Query {
	gridded := *q
	gridded.Grid = points
	return &gridded
}

// Step is the distance between two points of the grid.
func (q *Query) Step() float64 { return (q.Range[1] - q.Range[0]) / float64(q.Grid-1) }

// Point returns the value of the grid's i-th point, or of the nearest end if there is none.
func (q *Query) Point(i int) float64 {
	if i >= q.Grid-1 { // the steps can add up to a little less
		return q.Range[1]
	}
	return q.Range[0] + float64(max(i, 0))*q.Step()
}

// Clip moves a value into the range.
func (q *Query) Clip(value float64) float64 { return min(max(value, q.Range[0]), q.Range[1]) }

// Round clips a number, which must not be NaN, and picks one of the two nearest
// points. For a draw that is uniform in [0, 1), the point's mean is the clipped value.
func (q *Query) Round(value, draw float64) int {
	below, excess := math.Modf((q.Clip(value) - q.Range[0]) / (q.Range[1] - q.Range[0]) * float64(q.Grid-1))
	if draw < excess {
		below++
	}
	return int(below)
}

// GroupCount is 1 without groups, else one more than the values listed.
func (q *Query) GroupCount() int {
	if q.Groups == nil {
		return 1
	}
	return len(q.Groups.Values) + 1
}

// Group returns the group of a device with this value. A missing or unlisted one is in the last.
func (q *Query) Group(value string) int {
	if q.Groups != nil {
		if i := slices.Index(q.Groups.Values, value); i >= 0 {
			return i
		}
	}
	return q.GroupCount() - 1
}

// GroupLabels names each group, as StratumLabels does each stratum.
func (q *Query) GroupLabels() []string {
	if q.Groups == nil {
		return withOther(nil)
	}
	return withOther(q.Groups.Values)
}

// withOther appends "other", in as many pairs of brackets as it takes to differ from every value.
func withOther(values []string) []string {
	other := "other"
	for slices.Contains(values, other) {
		other = "(" + other + ")"
	}
	return append(slices.Clone(values), other)
}

func (q *Query) checkRange() error {
	const noRange = "%s goes with a range; use range = [0, 8] in place of buckets, or remove it"
	switch r := q.Range; {
	case r == nil && q.Unit != "":
		return mistake("unit", noRange, "unit")
	case r == nil && len(q.Quantiles) > 0:
		return mistake("quantiles", noRange, "quantiles")
	case r == nil && q.Grid != 0:
		return mistake("grid", noRange, "grid")
	case r == nil:
		return nil
	case len(q.Buckets) > 0:
		return mistake("range", "a query has buckets or a range, not both; remove one of them")
	case len(r) != 2 || !(r[0] < r[1]) || max(-r[0], r[1]) > maxMagnitude: // NaN fails the comparison
		return mistake("range", "range must be two numbers within ±%g, the lower first, as in [0, 8]", maxMagnitude)
	case r[1]-r[0] < 1e-9*max(-r[0], r[1], 1e-6):
		return mistake("range", "range is too narrow for numbers of its size; subtract the lower end in the SQL, or scale the value")
	case q.Grid < 0 || q.Grid == 1:
		return mistake("grid", "grid = %d is too few points; use 2 or more, or leave it to the planner", q.Grid)
	case q.Unit != "" && (labelProblem(q.Unit) != "" || len([]rune(q.Unit)) > maxUnitRunes):
		return mistake("unit", `unit must be plain text of up to %d characters, such as "kWh"`, maxUnitRunes)
	case len(q.Quantiles) > maxQuantiles:
		return mistake("quantiles", "quantiles lists %d, over the limit of %d; remove some", len(q.Quantiles), maxQuantiles)
	}
	for i, level := range q.Quantiles {
		if !(level > 0 && level < 1) || slices.Contains(q.Quantiles[:i], level) {
			return mistake(fmt.Sprintf("quantiles[%d]", i), "quantile %v is repeated, or not between 0 and 1; the 95th percentile is 0.95", level)
		}
	}
	return nil
}

func (q *Query) checkGroups() error {
	g := q.Groups
	switch {
	case g == nil:
		return nil
	case g.By == "":
		return missing("groups.by", `by = "heating"`)
	case labelProblem(g.By) != "" || strings.EqualFold(g.By, "device"):
		return mistake("groups.by", "groups.by must name a column of the SQL's result, or a label; the device's ID is neither")
	case len(g.Values) == 0:
		return missing("groups.values", `values = ["electric", "heat-pump"]`)
	case q.GroupCount() > maxGroups:
		return mistake("groups.values", "groups.values lists %d values, over the limit of %d; leave the rare ones to the last group",
			len(g.Values), maxGroups-1)
	}
	return checkValues("groups.values", g.Values)
}

// checkBins refuses what does not go with a range or groups, where an answer is one bin.
func (q *Query) checkBins() error {
	switch {
	case q.Range == nil && q.Groups == nil:
		return nil
	case q.MaxBuckets != 1:
		return mistake("max_buckets", "with a range or [groups] one row counts for each device; remove max_buckets")
	case q.Invert:
		return mistake("invert", "invert does not go with a range or [groups]; remove it")
	case q.Strata != nil:
		return mistake("strata", "[strata] do not go with a range or [groups]; use [groups], which keeps the label private too")
	case q.Range != nil && q.Grid > MaxBins/q.GroupCount():
		return mistake("grid", "grid = %d makes more than %d bins; use at most %d", q.Grid, MaxBins, MaxBins/q.GroupCount())
	case q.Bins() > MaxBins:
		return mistake("groups.values", "%d groups of %d buckets make more than %d bins; use fewer of either",
			q.GroupCount(), q.Positions(), MaxBins)
	}
	return nil
}

func checkValues(key string, values []string) error {
	for i, value := range values {
		at := fmt.Sprintf("%s[%d]", key, i)
		if problem := labelProblem(value); problem != "" {
			return mistake(at, "value %d of %s %s; change or remove it", i+1, key, problem)
		}
		if slices.Contains(values[:i], value) {
			return mistake(at, "%s lists %q twice; remove one", key, value)
		}
	}
	return nil
}
