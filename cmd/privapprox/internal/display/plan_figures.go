package display

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"privapprox/protocol/plan"
	"privapprox/protocol/query"
)

// roughly writes a number to so many significant digits, or as a whole number, and never with an exponent.
func roughly(x float64, digits int) string {
	if x == 0 || math.Abs(x) >= math.Pow10(digits-1) {
		return Number(x)
	}
	x, _ = strconv.ParseFloat(strconv.FormatFloat(x, 'e', digits-1, 64), 64) // 0.0999 has the digits of 0.1
	return strconv.FormatFloat(x, 'f', max(digits-1-int(math.Floor(math.Log10(math.Abs(x))+1e-9)), 0), 64)
}

// plannedError writes a half-width in a range's unit, or that of a fraction in points.
func plannedError(q *query.Query, halfWidth float64) string {
	if q.Range == nil {
		return "±" + roughly(100*halfWidth, 2) + " points"
	}
	return strings.TrimSpace("±" + roughly(halfWidth, 2) + " " + q.Unit)
}

// errorTarget writes budget.error as the query has it, with its unit.
func errorTarget(q *query.Query) string {
	if q.Range == nil {
		return fmt.Sprint(q.Budget.Error)
	}
	return strings.TrimSpace(exact(q.Budget.Error) + " " + q.Unit)
}

// plannedShape says what an answer is.
func plannedShape(q *query.Query) string {
	shape := Count(len(q.Buckets), "bucket", "buckets")
	if q.Range != nil {
		shape = strings.TrimSpace(fmt.Sprintf("a number from %s to %s %s", exact(q.Range[0]), exact(q.Range[1]), q.Unit))
	}
	if q.Groups != nil {
		shape += fmt.Sprintf(", in %d groups by %s", q.GroupCount(), q.Groups.By)
	}
	return shape
}

// plannedGrid is a line on the grid, if the query has a range.
func plannedGrid(q *query.Query, p *plan.Proposal) string {
	why := "It gives the mean the least error"
	switch {
	case q.Range == nil:
		return ""
	case q.Grid != 0:
		why = "It is set by hand"
	case q.Budget.Error != 0:
		why = "It suits the error target"
	case len(q.Quantiles) > 0:
		why = "It weighs the mean's error against the quantiles'"
	case q.Groups != nil:
		why = "It gives a group's mean the least error"
	}
	step := strings.TrimSpace(roughly(q.WithGrid(p.Grid).Step(), 2) + " " + q.Unit)
	return Hang("Grid       ", fmt.Sprintf("%d points, %s apart. %s, and stays for the query's life.", p.Grid, step, why))
}

func plannedAccuracy(q *query.Query, p *plan.Proposal) string {
	terms := fmt.Sprintf("in a window of %s, at %s confidence, whatever the distribution.", q.Window, Percent(q.Budget.Confidence))
	if q.Range == nil {
		return fmt.Sprintf("Each bucket's fraction is within ±%.2g percentage points %s", 100*p.FractionError, terms)
	}
	text := fmt.Sprintf("The mean is within %s and the total within %s %s The mean's error grows if some devices have no value.",
		plannedError(q, p.Error), plannedError(q, p.TotalError), terms)
	var quantiles []string
	for i, halfWidth := range p.QuantileErrors {
		quantiles = append(quantiles, quantileName(q.Quantiles[i])+" "+plannedError(q, halfWidth))
	}
	if quantiles != nil {
		text += " Quantiles, if values are spread evenly (wider in a thin tail): " + strings.Join(quantiles, ", ") + "."
	}
	return text
}

// plannedGroups is a table of how noisy groups of some sizes would be.
func plannedGroups(q *query.Query, p *plan.Proposal) string {
	if len(p.Groups) == 0 {
		return ""
	}
	figure := "mean"
	if q.Range == nil {
		figure = "fractions"
	}
	row := func(share, count, halfWidth string) string {
		return planIndent + right(share, 9) + right(count, 24) + right(halfWidth, 22) + "\n"
	}
	out := Hang("Groups     ", "The accuracy above is of all groups together. A small one is noisier:") +
		row("of fleet", "count in a window", figure)
	for _, g := range p.Groups {
		halfWidth := "lost in the noise"
		if g.Error != nil {
			halfWidth = Clean(plannedError(q, *g.Error))
		}
		out += row(Percent(g.Share), Number(g.Count)+" ±"+roughly(g.CountError, 2), halfWidth)
	}
	return out
}
