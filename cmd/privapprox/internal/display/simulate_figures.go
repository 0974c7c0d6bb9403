package display

import (
	"cmp"
	"fmt"

	"privapprox/protocol/query"
	"privapprox/testnet"
)

// simulatedFigures is a table of the figures that a range or groups add, if any.
func simulatedFigures(s *testnet.Simulation, q *query.Query) string {
	if len(s.Figures) == 0 {
		return ""
	}
	out := simulationRow("figure", "truth", "estimate", "rmse", "error", "coverage")
	var group, notes string
	for _, f := range s.Figures {
		if f.Group != group {
			group = f.Group
			out += Wrap(fmt.Sprintf("%s = %s", q.Groups.By, group))
		}
		name := cmp.Or(f.Bucket, f.Figure)
		if f.Q != 0 {
			name = quantileName(f.Q)
		}
		if group != "" {
			name = "  " + name
		}
		if f.Undefined > 0 {
			name += " *"
			notes = " * Undefined in some windows, which are left out: too few devices had a value to tell from the noise."
		}
		if f.Truth == nil {
			out += simulationRow(name, "-", "-", "-", "-", "-")
			continue
		}
		out += simulationRow(name, roughly(*f.Truth, 4), roughly(*f.Mean, 4), roughly(*f.RMSE, 3),
			"±"+roughly(*f.Error, 3), fmt.Sprintf("%.1f%%", 100**f.Coverage))
	}
	text := fmt.Sprintf("Each is the average over windows, and error is half the width of an interval. "+
		"At least %s of the intervals should hold the truth.", Percent(q.Budget.Confidence))
	if q.Range != nil {
		text += " Figures are of the values as clipped to the range"
		if q.Unit != "" {
			text += ", in " + q.Unit
		}
		text += "."
	}
	if q.Range != nil && q.Budget.Error != 0 {
		text += " The target for the mean's error is " + errorTarget(q) + "."
	}
	return out + "\n" + Wrap(text+notes)
}

func simulationRow(label string, cells ...string) string {
	out := left(Clean(label), Width-11*len(cells))
	for _, cell := range cells {
		out += " " + right(cell, 10)
	}
	return out + "\n"
}
