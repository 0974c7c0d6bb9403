package display

import (
	"math"
	"slices"
	"strings"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
)

// allGroups names the groups together.
const allGroups = "all groups"

// numbers draws a window of a query with a range. With groups, each figure has a table that compares them.
func numbers(w *estimate.Window, q *query.Query) string {
	var out string
	names := numberNames(q)
	whole := numberFigures(w.Numbers, q)
	if len(w.Groups) == 0 {
		table := figureTable{labels: names, figures: whole, unlike: true}
		if w.NoValue != nil {
			table.add(w.NoValue.Label, fromCount(w.NoValue.Count, w.NoValue.CountError, w.NoValue.Truth))
		}
		return table.String()
	}
	for i, name := range names {
		table := figureTable{corner: q.Groups.By, title: name, bottom: q.Range[0], bars: name != "total"}
		for _, g := range w.Groups {
			table.add(g.Label, numberFigures(g.Numbers, q)[i])
		}
		table.add(allGroups, whole[i])
		out += table.String() + "\n"
	}
	counts := figureTable{corner: q.Groups.By, title: "count"}
	for _, g := range w.Groups {
		counts.add(g.Label, fromCount(g.Count, g.CountError, g.Truth))
	}
	if w.NoValue != nil {
		counts.add(w.NoValue.Label, fromCount(w.NoValue.Count, w.NoValue.CountError, w.NoValue.Truth))
	}
	return out + counts.String()
}

// numberNames names the figures of a query with a range: the mean, each quantile, and the total.
func numberNames(q *query.Query) []string {
	names := []string{"mean"}
	for _, level := range q.Quantiles {
		names = append(names, quantileName(level))
	}
	return append(names, "total")
}

// numberFigures follows numberNames.
func numberFigures(n estimate.Numbers, q *query.Query) []figure {
	figures := []figure{fromEstimate(n.Mean, q.Unit)}
	for _, level := range q.Quantiles {
		var f figure
		if i := slices.IndexFunc(n.Quantiles, func(e estimate.Quantile) bool { return e.Q == level }); i >= 0 {
			f = fromQuantile(n.Quantiles[i], q.Unit)
		}
		figures = append(figures, f)
	}
	return append(figures, fromEstimate(n.Total, q.Unit))
}

// figureTable has a row for each figure: its label, estimate and truth, and a bar if there is room.
type figureTable struct {
	corner, title string // over the labels, and over the estimates
	labels        []string
	figures       []figure
	unlike        bool // each figure has its own decimals
	bars          bool
	bottom        float64 // where bars start
}

func (t *figureTable) add(label string, f figure) {
	t.labels = append(t.labels, label)
	t.figures = append(t.figures, f)
}

// cells returns the title and then each row, all of one width.
func (t *figureTable) cells() []string {
	values := make([]string, len(t.figures))
	rests := make([]string, len(t.figures))
	truths := make([]string, len(t.figures))
	decimals := sharedDecimals(t.figures)
	for i, f := range t.figures {
		if t.unlike {
			decimals = f.decimals()
		}
		if f.whole {
			decimals = 0
		}
		if f.known {
			values[i], rests[i] = f.parts(decimals)
		}
		truths[i] = f.truthText(decimals)
	}
	cells := []string{Clean(t.title)}
	valueWidth := widest(values)
	for i, f := range t.figures {
		if f.known {
			cells = append(cells, right(values[i], valueWidth)+rests[i])
		} else {
			cells = append(cells, unknown)
		}
	}
	width := widest(cells)
	for i := range cells {
		cells[i] = left(cells[i], width)
	}
	if widest(truths) > 0 {
		for i, truth := range titled("truth ", truths) {
			cells[i] += "  " + truth
		}
	}
	return cells
}

// labelCells returns the corner and then each label, all of one width.
func (t *figureTable) labelCells() []string {
	cells := append([]string{t.corner}, t.labels...)
	width := min(widest(cells), longestLabel)
	for i, label := range cells {
		cells[i] = left(Clean(label), width)
	}
	return cells
}

func (t *figureTable) String() string {
	top := t.bottom
	for _, f := range t.figures {
		top = max(top, f.top())
	}
	var out strings.Builder
	labels := t.labelCells()
	for i, cell := range t.cells() {
		head := "  " + labels[i] + "  "
		line := head + cell
		room := Width - columns(line) - 1
		switch {
		case room < -1:
			line = Hang(head, cell)
		case i > 0 && t.bars && room >= shortestBar:
			line += " " + t.figures[i-1].bar(t.bottom, top, room)
		}
		if line = strings.TrimRight(line, " \n"); line != "" {
			out.WriteString(line + "\n")
		}
	}
	return out.String()
}

// groupCharts draws the buckets of each group. Their fractions are of that group.
func groupCharts(w *estimate.Window, q *query.Query) string {
	var out strings.Builder
	for _, g := range w.Groups {
		count := fromCount(g.Count, g.CountError, g.Truth)
		title := q.Groups.By + " = " + g.Label + ": a count of " + count.text(0)
		if g.Truth != nil {
			title += ", truth " + count.truthText(0)
		}
		buckets := make([]estimate.Bucket, len(g.Buckets))
		for i, b := range g.Buckets {
			buckets[i] = estimate.Bucket{Label: b.Label, Count: b.Count, CountError: b.CountError, Fraction: math.NaN(), Truth: b.Truth}
			if b.Fraction != nil && b.FractionError != nil {
				buckets[i].Fraction = *b.Fraction
				buckets[i].FractionError = *b.FractionError
			}
		}
		out.WriteString("\n" + Hang("  ", title) + chart(false, buckets, nil))
	}
	return out.String()
}

// hasUnknown reports whether the noise leaves a mean or a fraction of a window with a result undefined.
func hasUnknown(w *estimate.Window, q *query.Query) bool {
	isUnknown := func(n estimate.Numbers) bool {
		return q.Range != nil && slices.ContainsFunc(numberFigures(n, q), func(f figure) bool { return !f.known })
	}
	return isUnknown(w.Numbers) || slices.ContainsFunc(w.Groups, func(g estimate.Group) bool {
		return isUnknown(g.Numbers) || slices.ContainsFunc(g.Buckets, func(b estimate.GroupBucket) bool { return b.Fraction == nil })
	})
}
