package display

import (
	"fmt"
	"slices"
	"strings"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
)

// Profile draws the windows of a history that is folded by hour or weekday: a
// chart of the mean, and a table of the quantiles, buckets and groups. It leaves
// out totals and counts, which grow with the number of days.
func Profile(windows []*estimate.Window, q *query.Query) string {
	if len(windows) == 0 {
		return ""
	}
	start, end := windows[0].Start, windows[0].End
	var answers int64
	var labels, notes []string
	for _, w := range windows {
		if w.Start.Before(start) {
			start = w.Start
		}
		if w.End.After(end) {
			end = w.End
		}
		answers += w.Answers
		labels = append(labels, w.Profile.Label)
		if text := caveats(w, q); text != "" {
			if !slices.Contains(notes, text) {
				notes = append(notes, text)
			}
			labels[len(labels)-1] += fmt.Sprintf(" [%d]", slices.Index(notes, text)+1)
		}
	}
	p := windows[0].Profile
	out := "\n" + Wrap(fmt.Sprintf("%s by %s in %s, from %s over %s. Figures are of one epoch of %s.",
		q.Name, p.By, p.Timezone, Count(answers, "answer", "answers"), Span(start, end), q.Every))
	tables := profileTables(windows, q)
	for i := range tables {
		tables[i].corner = p.By
		tables[i].labels = labels
	}
	if q.Range != nil {
		tables[0].bars = true
		tables[0].bottom = q.Range[0]
		out += "\n" + tables[0].String()
		tables = tables[1:]
	}
	out += sideBySide(tables)
	for i, note := range notes {
		out += Hang(fmt.Sprintf("  [%d] ", i+1), note)
	}
	return out
}

// profileTables has a table for each figure of all groups together, and then of each group.
func profileTables(windows []*estimate.Window, q *query.Query) (tables []figureTable) {
	names := q.Labels()
	if q.Range != nil {
		names = numberNames(q)[:1+len(q.Quantiles)]
	}
	add := func(prefix string, figuresOf func(*estimate.Window) []figure) {
		block := make([]figureTable, len(names))
		for _, w := range windows {
			figures := append(figuresOf(w), make([]figure, len(names))...) // a window without a result has none
			for i, name := range names {
				block[i].title = prefix + name
				block[i].figures = append(block[i].figures, figures[i])
			}
		}
		tables = append(tables, block...)
	}
	prefix := ""
	if q.Invert {
		prefix = "not in "
	}
	add(prefix, func(w *estimate.Window) []figure { return wholeFigures(w, q) })
	if q.Groups != nil {
		for i, label := range q.GroupLabels() {
			add(label+": ", func(w *estimate.Window) []figure { return groupFigures(w, q, i) })
		}
	}
	return tables
}

func wholeFigures(w *estimate.Window, q *query.Query) (figures []figure) {
	if q.Range != nil {
		return numberFigures(w.Numbers, q)
	}
	// Where a device is in one bucket or has no value, the true counts add up to the fleet.
	var all int64
	if w.NoValue != nil && w.NoValue.Truth != nil && !q.Invert {
		all = *w.NoValue.Truth
		for _, b := range w.Buckets {
			all += *b.Truth
		}
	}
	for _, b := range w.Buckets {
		figures = append(figures, percentage(b.Fraction, b.FractionError).withTrueShare(b.Truth, &all))
	}
	return figures
}

func groupFigures(w *estimate.Window, q *query.Query, group int) (figures []figure) {
	if group >= len(w.Groups) {
		return nil
	}
	g := w.Groups[group]
	if q.Range != nil {
		return numberFigures(g.Numbers, q)
	}
	for _, b := range g.Buckets {
		var f figure
		if b.Fraction != nil && b.FractionError != nil {
			f = percentage(*b.Fraction, *b.FractionError)
		}
		figures = append(figures, f.withTrueShare(b.Truth, g.Truth))
	}
	return figures
}

func (f figure) withTrueShare(part, all *int64) figure {
	if part != nil && all != nil && *all > 0 {
		f.truth = new(100 * float64(*part) / float64(*all))
	}
	return f
}

// sideBySide sets tables with the same labels next to each other, as many as fit.
func sideBySide(tables []figureTable) string {
	var out strings.Builder
	for len(tables) > 0 {
		lines := tables[0].labelCells()
		taken := 0
		for ; taken < len(tables); taken++ {
			cells := tables[taken].cells()
			if 2+columns(lines[0])+2+columns(cells[0]) > Width {
				break
			}
			for i := range lines {
				lines[i] += "  " + cells[i]
			}
		}
		out.WriteString("\n")
		if taken == 0 { // String wraps what is too wide.
			out.WriteString(tables[0].String())
			tables = tables[1:]
			continue
		}
		for _, line := range lines {
			out.WriteString(strings.TrimRight("  "+line, " ") + "\n")
		}
		tables = tables[taken:]
	}
	return out.String()
}
