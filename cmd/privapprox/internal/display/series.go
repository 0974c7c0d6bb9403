package display

import (
	"slices"
	"strings"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
)

// Series draws a query's windows as they come: a line for each of a plain mean, and a chart for any other.
type Series struct {
	q      *query.Query
	length time.Duration // of a whole window

	// The heading above holds for these.
	titles   []string
	widths   []int
	top      float64 // of the bars
	decimals int     // of the mean
	caveats  string  // the last that were written out
}

// NewSeries starts a series of windows of this length. If it is 0, each is drawn in full.
func NewSeries(q *query.Query, length protocol.Duration) *Series {
	return &Series{q: q, length: length.Std()}
}

// Next draws a window.
func (s *Series) Next(w *estimate.Window) string {
	if q := s.q; q.Range != nil && q.Groups == nil && len(q.Quantiles) == 0 && s.length > 0 {
		if line, fits := s.line(w); fits {
			return line
		}
		s.titles = nil
	}
	return "\n" + Window(w, s.q)
}

// line comes under a new heading whenever the last does not suit it.
func (s *Series) line(w *estimate.Window) (text string, fits bool) {
	mean := fromEstimate(w.Mean, s.q.Unit)
	titles, cells := s.row(w, mean)
	if w.Status == estimate.StatusTooFew {
		return cells[0] + "  too few: no epoch reached the minimum batch\n" + s.explain(noteOf(w)), true
	}
	heading := !slices.Equal(titles, s.titles)
	if heading {
		s.titles = titles
		s.widths = make([]int, len(titles))
		s.top = s.q.Range[0]
	}
	room := Width - 1
	for i, cell := range cells {
		if needed := max(columns(cell), columns(titles[i])); needed > s.widths[i] {
			s.widths[i] = needed + min(i, 1) // with a digit to spare
			heading = true
		}
		room -= s.widths[i] + min(i, 1)
	}
	if room < -1 {
		return "", false
	}
	var scale, bar string
	if room >= shortestBar && mean.known {
		bottom := s.q.Range[0]
		if highest := s.q.Clip(mean.top()); highest > s.top || s.top == bottom {
			s.top = scaleFor(s.q, highest)
			heading = true
		}
		if scale = exact(bottom) + " to " + exact(s.top); columns(scale) > room {
			scale = ""
		}
		bar = mean.bar(bottom, s.top, room)
	}
	if heading {
		text = "\n" + s.join(titles, scale)
	}
	return text + s.join(cells, bar) + s.explain(s.caveatsOf(w)), true
}

// row returns a window's cells with their titles. The first ends in a mark if the window has caveats.
func (s *Series) row(w *estimate.Window, mean figure) (titles, cells []string) {
	add := func(title, cell string) {
		titles = append(titles, title)
		cells = append(cells, cell)
	}
	layout := "2006-01-02 15:04"
	switch every := s.q.Every.Std(); {
	case every%time.Second != 0:
		layout += ":05.000"
	case every%time.Minute != 0:
		layout += ":05"
	}
	mark := " "
	if w.Status != estimate.StatusTooFew && s.caveatsOf(w) != "" {
		mark = "!"
	}
	add(protocol.Duration(s.length).String()+" from (UTC)", w.Start.UTC().Format(layout)+mark)
	// The decimals change only where the error would lose its last digit.
	if mean.known && (s.titles == nil || mean.decimals() > s.decimals+1 || s.decimals == 0) {
		s.decimals = mean.decimals()
	}
	total := fromEstimate(w.Total, "")
	add("mean", mean.text(s.decimals))
	if total.truth != nil {
		add("truth ", mean.truthText(s.decimals))
	}
	add(strings.TrimSpace("total "+Clean(s.q.Unit)), total.text(total.decimals()))
	if total.truth != nil {
		add("truth ", total.truthText(total.decimals()))
		return titles, cells
	}
	add("answers", Number(w.Answers))
	if b := w.NoValue; b != nil {
		add(b.Label, percentage(b.Fraction, b.FractionError).text(0))
	}
	return titles, cells
}

func (s *Series) join(cells []string, bar string) string {
	line := left(cells[0], s.widths[0])
	for i := 1; i < len(cells); i++ {
		line += " " + right(cells[i], s.widths[i])
	}
	return strings.TrimRight(line+" "+bar, " ") + "\n"
}

// caveatsOf is what Window would say in words, and a line has no column for.
func (s *Series) caveatsOf(w *estimate.Window) string {
	text := caveats(w, s.q)
	if length := w.End.Sub(w.Start); length != s.length {
		text += Hang("  ", "This window is "+protocol.Duration(length).String()+" long.")
	}
	if facts := losses(w); len(facts) > 0 {
		text += Hang("  ", "Answers left out: "+strings.Join(facts, ", ")+".")
	}
	return text
}

// explain writes caveats out, unless the last marked line had the same.
func (s *Series) explain(caveats string) string {
	if caveats == "" || caveats == s.caveats {
		return ""
	}
	s.caveats = caveats
	return "!" + caveats[1:]
}

// scaleFor halves the range for as long as a value could still double within it.
func scaleFor(q *query.Query, value float64) float64 {
	bottom := q.Range[0]
	span := q.Range[1] - bottom
	for range 6 {
		if span/2 >= 2*(value-bottom) {
			span /= 2
		}
	}
	return bottom + span
}
