package analyst

import (
	"encoding/csv"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
)

// CSVHeader starts the CSV of q's windows. Excel reads UTF-8 only after a byte
// order mark, which trips up many scripts, so only labels that need one get it.
func CSVHeader(q *query.Query) string {
	header := "name,start,end,status,stratum,answers,bucket,count,count_error," +
		"fraction,fraction_error,confidence,epsilon,relative_error,epochs_sampled"
	if q.Mode == query.Summed {
		header += ",summed_epsilon,summed_epsilon_per_day"
	}
	header += "\n"
	labels := q.Name + strings.Join(slices.Concat(q.Labels(), q.StratumLabels()), "")
	if strings.ContainsFunc(labels, func(r rune) bool { return r > unicode.MaxASCII }) {
		return "\ufeff" + header
	}
	return header
}

// CSVRows has a row for each bucket of the whole fleet, whose stratum is empty,
// and then of each stratum. Where there is no estimate, one row says so.
func CSVRows(w *estimate.Window) string {
	var rows [][]string
	var sampled string
	if w.EpochsSampled > 0 {
		sampled = strconv.Itoa(w.EpochsSampled)
	}
	epsilon := csvNumber(w.Privacy.Epsilon)
	var summed []string
	if p := w.Privacy.Summed; p != nil {
		epsilon = "" // no local figure holds
		summed = []string{csvNumber(p.Epsilon), csvNumber(p.EpsilonPerDay)}
	}
	whole := estimate.Stratum{Answers: w.Answers, Buckets: w.Buckets, NoValue: w.NoValue}
	for _, stratum := range append([]estimate.Stratum{whole}, w.Strata...) {
		add := func(relativeError string, figures ...string) {
			rows = append(rows, slices.Concat([]string{
				csvText(w.Name), w.Start.UTC().Format(time.RFC3339Nano), w.End.UTC().Format(time.RFC3339Nano), csvText(w.Status),
				csvText(stratum.Label), strconv.FormatInt(stratum.Answers, 10),
			}, figures, []string{csvNumber(w.Confidence), epsilon, relativeError, sampled}, summed))
		}
		buckets := stratum.Buckets
		if stratum.NoValue != nil {
			buckets = append(slices.Clip(buckets), *stratum.NoValue)
		}
		for _, b := range buckets {
			var relativeError string
			if b.RelativeError != nil {
				relativeError = csvNumber(*b.RelativeError)
			}
			add(relativeError, csvText(b.Label), csvNumber(b.Count), csvNumber(b.CountError), csvNumber(b.Fraction),
				csvNumber(b.FractionError))
		}
		if len(buckets) == 0 {
			add("", "", "", "", "", "")
		}
	}
	var out strings.Builder
	_ = csv.NewWriter(&out).WriteAll(rows) // a Builder cannot fail
	return out.String()
}

func csvNumber(x float64) string { return strconv.FormatFloat(x, 'f', -1, 64) }

var (
	negativeNumber = regexp.MustCompile(`^-\d+(\.\d+)?$`)
	// In many locales a spreadsheet starts a new cell at a semicolon.
	formulaStart = regexp.MustCompile(`(^|;)([ "]*[-=+@])`)
)

// csvText puts an apostrophe before what a spreadsheet would take for a formula.
func csvText(text string) string {
	if negativeNumber.MatchString(text) {
		return text
	}
	return formulaStart.ReplaceAllString(strings.Map(printable, text), "$1'$2")
}

// printable makes a space of a tab or a line break, which would start a new cell.
func printable(r rune) rune {
	if unicode.IsPrint(r) {
		return r
	}
	return ' '
}
