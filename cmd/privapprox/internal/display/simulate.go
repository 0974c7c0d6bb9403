package display

import (
	"fmt"
	"math"
	"strconv"

	"privapprox/protocol/query"
	"privapprox/testnet"
	"privapprox/testnet/paper"
)

// Simulation is a table of how q did on a file, or else on synthetic data.
func Simulation(s *testnet.Simulation, q *query.Query, file string) string {
	data := fmt.Sprintf("%s from %s", Count(s.Devices, "device", "devices"), file)
	if s.Synthetic {
		data = "SYNTHETIC: " + Count(s.Devices, "generated smart meter", "generated smart meters")
	}
	cost := fmt.Sprintf("ε = %s an answer", Epsilon(s.Epsilon))
	if s.Summed != nil {
		cost = fmt.Sprintf("ε = %s a day, %s an epoch", Epsilon(s.Summed.EpsilonPerDay), Count(s.Batches, "batch", "batches"))
	}
	if q.Range != nil {
		cost += fmt.Sprintf(", a grid of %d points", s.Grid)
	}
	out := Hang("Data     ", data) + Hang("Query    ", q.Name+": "+q.SQL) +
		Hang("Plan     ", fmt.Sprintf("%s mechanism, %s; on average %s answers an epoch, and %.1f revisions a run",
			s.Mechanism, cost, Number(s.Answers), s.Revisions)) +
		Hang("Runs     ", fmt.Sprintf("%s of %s, with seed %d; %s in all",
			Number(s.Runs), Count(s.Epochs, "epoch", "epochs"), s.Seed, Count(s.Windows, "window", "windows"))) + "\n"
	if s.Coverage == nil {
		return out + TooFewWindows(s)
	}
	figures := simulatedFigures(s, q)
	if q.Range != nil {
		return out + figures + TooFewWindows(s)
	}
	if figures != "" {
		figures = "\n" + figures
	}
	out += simulationRow("bucket", "truth", "mean", "rmse", "loss", "coverage")
	for _, b := range s.Buckets {
		loss := "-"
		if b.AccuracyLoss != nil {
			loss = fmt.Sprintf("%.2f%%", 100**b.AccuracyLoss)
		}
		out += simulationRow(b.Label, Number(*b.Truth), Number(*b.Mean), fmt.Sprintf("%.1f", *b.RMSE), loss, fmt.Sprintf("%.1f%%", 100**b.Coverage))
	}
	target := ""
	if q.Budget.Error != 0 {
		target = fmt.Sprintf(", against a target of ±%g", q.Budget.Error)
	}
	var fractions string
	if s.FractionCoverage != nil {
		fractions = fmt.Sprintf(" (%s for fractions)", Percent(*s.FractionCoverage))
	}
	return out + "\n" + Wrap(fmt.Sprintf("%s of the intervals held the truth%s; %s should. "+
		"A window's widest fraction was ±%.3g on average%s. "+
		"Counts are of device-epochs in a window. Loss is the mean of |count − truth|/truth, where the truth is not 0.",
		Percent(*s.Coverage), fractions, Percent(q.Budget.Confidence), *s.FractionError, target)) + figures + TooFewWindows(s)
}

// TooFewWindows says how many of a simulation's windows had no result, or lacked a stratum, if any.
func TooFewWindows(s *testnet.Simulation) string {
	var thin string
	if s.Thin > 0 {
		thin = Wrap(fmt.Sprintf("In %s of %s a stratum fell under the minimum batch, and is left out of estimates and truth alike.",
			Number(s.Thin), Count(s.Windows, "window", "windows")))
	}
	if s.TooFew == 0 {
		return thin
	}
	return thin + Wrap(fmt.Sprintf("%s of %s had no result, and are left out: "+
		"none of their epochs reached the minimum batch. Use more devices, or sample more of them.",
		Number(s.TooFew), Count(s.Windows, "window", "windows")))
}

// Figure is a table of one of the paper's experiments.
func Figure(f paper.Figure) string {
	out := Wrap(f.Title)
	for _, part := range [][2]string{{"  Skipped ", f.Skipped}, {"  Method  ", f.Method}, {"  Paper   ", f.Paper},
		{"  Values  ", f.YLabel}} {
		if part[1] != "" {
			out += Hang(part[0], part[1])
		}
	}
	if len(f.X) == 0 {
		return out
	}
	out += left("  "+f.XLabel, 25)
	for _, x := range f.X {
		out += right(strconv.FormatFloat(x, 'f', -1, 64), 7)
	}
	for _, series := range f.Series {
		out += "\n" + left("  "+series.Name, 25)
		for _, y := range series.Y {
			decimals := max(4-int(math.Log10(max(y, 1))), 0)
			out += " " + right(strconv.FormatFloat(y, 'f', decimals, 64), 6)
		}
	}
	return out + "\n"
}
