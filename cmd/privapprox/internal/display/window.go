package display

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
)

// Window draws a window of q in full.
func Window(w *estimate.Window, q *query.Query) string {
	facts := append([]string{Span(w.Start, w.End), Count(w.Answers, "answer", "answers")}, losses(w)...)
	out := Wrap(strings.Join(facts, ", "))
	switch {
	case w.Status == estimate.StatusTooFew:
		return out + caveats(w, q)
	case q.Range != nil:
		return out + numbers(w, q) + caveats(w, q)
	}
	out += caveats(w, q) + chart(q.Invert, w.Buckets, w.NoValue) + groupCharts(w, q)
	for _, stratum := range w.Strata {
		if stratum.Answers > 0 {
			out += Hang("  ", fmt.Sprintf("%s = %s: %s, %s sampled",
				q.Strata.By, stratum.Label, Count(stratum.Answers, "answer", "answers"), Percent(stratum.S)))
			out += chart(q.Invert, stratum.Buckets, stratum.NoValue)
		}
	}
	if q.Strata != nil && len(w.Strata) == 0 {
		out += Hang("  ", "No figures per stratum: one had too few answers in an epoch.")
	}
	return out
}

func losses(w *estimate.Window) (facts []string) {
	if w.Rejected > 0 {
		facts = append(facts, Number(w.Rejected)+" rejected")
	}
	if w.Incomplete > 0 {
		facts = append(facts, Number(w.Incomplete)+" incomplete")
	}
	return facts
}

func noteOf(w *estimate.Window) string {
	if w.Note == "" {
		return ""
	}
	return Hang("  ", "Note: "+w.Note)
}

// caveats says, in indented lines, why a window's figures are missing or could mislead.
func caveats(w *estimate.Window, q *query.Query) (out string) {
	read := "its"
	switch {
	case w.EpochsSampled > 0 && w.Profile != nil:
		read = "the sample's"
		out += Hang("  ", "Sampled: only some of its epochs were read, so it misses any peak in the others.")
	case w.EpochsSampled > 0:
		read = "the sample's"
		out += Hang("  ", fmt.Sprintf("Sampled: %s of its %s epochs were read. Counts and errors are for them all, "+
			"but miss any peak in the others.",
			Number(int64(w.EpochsSampled)), Number(int64(q.EpochAt(w.End)-q.EpochAt(w.Start)))))
	}
	note := noteOf(w)
	switch {
	case w.Status == estimate.StatusTooFew && w.EpochsSampled > 0:
		return out + Hang("  ", "Too few: no sampled epoch reached the minimum batch. A larger sample may find some.") + note
	case w.Status == estimate.StatusTooFew:
		return out + Hang("  ", "Too few: no epoch reached the minimum batch, so there is no result.") + note
	case w.EpochsOmitted > 0:
		out += Hang("  ", fmt.Sprintf("Degraded: %d of %s %d epochs had too few answers, and are left out.",
			w.EpochsOmitted, read, w.Epochs+w.EpochsOmitted))
	case w.Status != estimate.StatusDegraded || w.AnswersDropped > 0 || w.EpochsSampled > 0:
	case w.Note != "":
		note = Hang("  ", "Degraded: "+w.Note)
	case q.Mode == query.Summed:
		out += Hang("  ", "Degraded: answers may be missing, as when a batch was lost or refused, or devices reached their daily cap.")
	default:
		out += Hang("  ", "Degraded: answers may be missing, as when a proxy never sealed its shares or devices reached their daily cap.")
	}
	if w.AnswersDropped > 0 {
		out += Hang("  ", "Degraded: the figures leave out "+
			Count(w.AnswersDropped, "answer", "answers")+" from strata under the minimum batch.")
	}
	if hasUnknown(w, q) {
		out += Hang("  ", "Unknown: "+whyUnknown+". A longer window or a larger ε helps.")
	}
	return out + note
}

// Span writes a range of time in UTC, as briefly as is exact.
func Span(start, end time.Time) string {
	start, end = start.UTC(), end.UTC()
	clock := "15:04:05.999"
	if start.Equal(start.Truncate(time.Minute)) && end.Equal(end.Truncate(time.Minute)) {
		clock = "15:04"
	}
	full := time.DateOnly + " " + clock
	if start.Format(time.DateOnly) == end.Format(time.DateOnly) {
		return start.Format(full) + " to " + end.Format(clock) + " UTC"
	}
	return start.Format(full) + " to " + end.Format(full) + " UTC"
}

const (
	longestLabel  = 16
	shortestLabel = 10
	shortestBar   = 6
)

// chart draws buckets as bars. A fraction of NaN is unknown.
func chart(inverted bool, buckets []estimate.Bucket, noValue *estimate.Bucket) string {
	if noValue != nil {
		buckets = append(slices.Clip(buckets), *noValue)
	}
	labels := []string{"bucket"}
	if inverted {
		labels[0] = "not in"
	}
	var fractions, fractionErrors, counts, countErrors, relativeErrors, truths []string
	var top float64
	for _, b := range buckets {
		labels = append(labels, Clean(b.Label))
		fractions = append(fractions, fmt.Sprintf("%.1f%%", math.Round(1000*b.Fraction)/10+0))
		fractionErrors = append(fractionErrors, fmt.Sprintf("%.1f", 100*b.FractionError))
		counts = append(counts, Number(b.Count))
		countErrors = append(countErrors, Number(b.CountError))
		relativeErrors = append(relativeErrors, relativeError(b))
		top = max(top, b.Count+b.CountError)
		if b.Truth != nil {
			truths = append(truths, fromCount(b.Count, b.CountError, b.Truth).truthText(0))
			top = max(top, float64(*b.Truth))
		}
	}
	shares := plusMinus(fractions, fractionErrors)
	for i, b := range buckets {
		if math.IsNaN(b.Fraction) {
			shares[i] = unknown
		}
	}
	figures := [][]string{titled("fraction", shares), titled("count", plusMinus(counts, countErrors))}
	if inverted {
		figures = append(figures, titled("rel.", relativeErrors))
	}
	if truths != nil {
		figures = append(figures, titled("truth ", truths))
	}
	labelWidth := min(widest(labels), longestLabel)
	barWidth := Width - 2 - labelWidth - 1
	for _, column := range figures {
		barWidth -= 2 + widest(column)
	}
	if barWidth < shortestBar { // Labels give way first, and then the bar.
		narrower := max(labelWidth-(shortestBar-barWidth), min(labelWidth, shortestLabel))
		barWidth = max(barWidth+labelWidth-narrower, 1)
		labelWidth = narrower
	}

	var out strings.Builder
	for i, label := range labels {
		line := "  " + left(label, labelWidth) + " "
		if i == 0 {
			line += strings.Repeat(" ", barWidth)
		} else {
			b := buckets[i-1]
			line += fromCount(b.Count, b.CountError, b.Truth).bar(0, max(top, 1), barWidth)
		}
		for _, column := range figures {
			line += "  " + column[i]
		}
		out.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	return out.String()
}

// relativeError is at most five columns wide.
func relativeError(b estimate.Bucket) string {
	if b.RelativeError == nil {
		return "-"
	}
	switch percent := 100 * *b.RelativeError; {
	case percent < 9.995:
		return fmt.Sprintf("%.2f%%", percent)
	case percent < 999.5:
		return fmt.Sprintf("%.0f%%", percent)
	}
	return ">999%"
}

func plusMinus(values, errors []string) []string {
	joined := make([]string, len(values))
	valueWidth := widest(values)
	errorWidth := widest(errors)
	for i := range values {
		joined[i] = right(values[i], valueWidth) + " ± " + right(errors[i], errorWidth)
	}
	return joined
}

// titled puts a title over a column, and aligns both to the right.
func titled(title string, cells []string) []string {
	column := append([]string{title}, cells...)
	n := widest(column)
	for i := range column {
		column[i] = right(column[i], n)
	}
	return column
}

func widest(texts []string) (n int) {
	for _, text := range texts {
		n = max(n, columns(text))
	}
	return n
}
