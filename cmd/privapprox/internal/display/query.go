package display

import (
	"fmt"
	"strings"
	"time"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
)

// DueQuery is a query's status with the time of its next window.
type DueQuery struct {
	*wire.QueryStatus
	// Due is when the proxies hand over that window's last epoch. It is zero once
	// the query has ended.
	Due time.Time `json:"due,omitzero"`
	// Epsilon hides the status's, to be null for a summed query, which has Summed instead.
	Epsilon *float64 `json:"epsilon"`
}

// WithDue works out when a query's next window is due. Windows end at
// multiples of the slide, and with the query.
func WithDue(status *wire.QueryStatus) DueQuery {
	shown := DueQuery{QueryStatus: status}
	if status.Query.Mode != query.Summed {
		shown.Epsilon = &status.Epsilon
	}
	if status.State.Ended() {
		return shown
	}
	slide := query.Epoch(status.Query.SlideEpochs())
	until := (status.NextEpoch/slide + 1) * slide
	if last := status.Plan.Until; last != 0 {
		until = min(until, last)
	}
	shown.Due = status.Query.Start(until).Add(status.Plan.Deadlines.Due().Std())
	return shown
}

func dueText(status *wire.QueryStatus) string {
	due := WithDue(status).Due
	at := due.UTC().Format(time.DateTime) + " UTC"
	if wait := time.Until(due); wait > 0 {
		return fmt.Sprintf("is due in %s, at %s", max(wait.Round(time.Second), time.Second), at)
	}
	return "was due at " + at
}

// QueryChecked says how a query file was understood.
func QueryChecked(draft *wire.QueryStatus, privacy estimate.Privacy) string {
	q := draft.Query
	var buckets strings.Builder
	for _, b := range q.Buckets {
		if b.Label != b.Match {
			b.Label += ": " + b.Match
		}
		buckets.WriteString(Hang("           ", b.Label))
	}
	counts := "an answer counts in one of these, or as no value"
	if q.MaxBuckets > 1 {
		counts = fmt.Sprintf("an answer counts in up to %d of these", q.MaxBuckets)
	}
	if q.Invert {
		counts += "; results count the devices that are not in each"
	}
	out := Query(draft)
	if q.Range != nil {
		out += Hang("Grid     ", "a value is rounded at random to a point of a grid, which leaves the mean unbiased; "+
			"a device with no number counts as no value")
	} else {
		out += Hang("Buckets  ", counts) + buckets.String()
	}
	if q.Strata != nil {
		out += Hang("Strata   ", "by the public label "+q.Strata.By+": "+strings.Join(q.StratumLabels(), " | "))
	}
	rows := "those of the epoch"
	runs := "until stopped"
	if q.Lookback != 0 {
		rows += fmt.Sprintf(" and of the %s before it", q.Lookback)
	}
	if q.Duration != 0 {
		runs = "for " + q.Duration.String()
	}
	out += Hang("Rows     ", rows) + Hang("Runs     ", runs)
	if privacy.Summed != nil {
		return out + Hang("Privacy  ", summedCost(q, privacy.Summed))
	}
	return out + Hang("Privacy  ", Meaning(draft.Epsilon)+fmt.Sprintf(" Answering every epoch for a day would spend ε = %s.",
		Epsilon(privacy.EpsilonPerDay)))
}

// Submitted confirms a new query, which was asked from the state folder dir.
func Submitted(status *wire.QueryStatus, dir string) string {
	return Query(status) + Hang("ID       ", status.ID.String()) +
		Wrap("Submitted. The first result "+dueText(status)+". To follow it:") +
		"  privapprox query watch " + Clean(status.Name) + " --dir " + dir + "\n"
}

// QueryStopped confirms a stop.
func QueryStopped(status *wire.QueryStatus) string {
	if status.State.Ended() {
		return Wrap(fmt.Sprintf("%s is %s. Its results are kept.", status.Name, status.State))
	}
	return Wrap(status.Name + " is stopping: the epochs that have ended are still answered and published.")
}

// Watching says what a watch will print, and what it waits for.
func Watching(status *wire.QueryStatus) string {
	if status.State.Ended() {
		return Wrap(fmt.Sprintf("%s is %s; showing its windows from the first.", status.Name, status.State))
	}
	out := Wrap(fmt.Sprintf("Watching %s until it ends, or Ctrl-C. Its next window %s.", status.Name, dueText(status)))
	if status.Note != "" {
		out += Wrap("Note: " + status.Note)
	}
	return out
}

// QueryList is a table of queries.
func QueryList(queries []wire.QueryStatus) string {
	if len(queries) == 0 {
		return "No queries yet. Start one with \"privapprox query submit FILE\".\n"
	}
	rows := [][]string{{"NAME", "STATE", "EVERY", "ε", "LAST ANSWERS", "SUBMITTED (UTC)"}}
	newest := map[string]int{}
	for i, q := range queries {
		newest[q.Name] = i
		cost := Epsilon(q.Epsilon)
		if q.Query.Mode == query.Summed {
			cost = Epsilon(q.Query.Budget.EpsilonPerDay) + "/day summed"
		}
		rows = append(rows, []string{
			Clean(q.Name), Clean(string(q.State)), q.Query.Every.String(), cost,
			Number(q.LastAnswers), q.Submitted.UTC().Format("2006-01-02 15:04"),
		})
	}
	widths := make([]int, len(rows[0]))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], columns(cell))
		}
	}
	line := func(row []string) string {
		for i, cell := range row {
			row[i] = left(cell, widths[i])
		}
		return strings.TrimRight(strings.Join(row, "  "), " ") + "\n"
	}
	var out strings.Builder
	out.WriteString(line(rows[0]))
	for i, q := range queries {
		out.WriteString(line(rows[i+1]))
		if q.Query.Range != nil {
			out.WriteString(Hang("  ", figuresOf(q.Query)))
		}
		if g := q.Query.Groups; g != nil {
			out.WriteString(Hang("  ", fmt.Sprintf("in %d groups by %s", q.Query.GroupCount(), g.By)))
		}
		if newest[q.Name] != i {
			out.WriteString(Hang("  ", "a newer query has its name; its ID is "+q.ID.String()))
		}
		if q.Note != "" {
			out.WriteString(Hang("  ", q.Note))
		}
	}
	return out.String()
}
