package analyst

import (
	"cmp"
	"encoding/csv"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
)

// CSV is the table of a query's windows. It has a row for each bucket or figure
// of the whole fleet, whose stratum and group are empty, and then of each
// stratum or group. Where there is no estimate, one row says so.
type CSV struct {
	Query *query.Query
	// Profile adds the columns of a folded history, and Truth that of the testnet.
	Profile, Truth bool
}

// csvRow holds cells by their column's name.
type csvRow map[string]string

func (c CSV) columns() []string {
	names := "name,start,end,status,stratum,answers,bucket,count,count_error," +
		"fraction,fraction_error,confidence,epsilon,relative_error,epochs_sampled"
	if c.Query.Mode == query.Summed {
		names += ",summed_epsilon,summed_epsilon_per_day"
	}
	if c.Query.Groups != nil {
		names += ",group"
	}
	if c.Query.Range != nil {
		names += ",figure,q,value,error,low,high,unit"
	}
	if c.Profile {
		names += ",by,timezone,index,label"
	}
	if c.Truth {
		names += ",truth"
	}
	return strings.Split(names, ",")
}

// Header starts the table. Excel reads UTF-8 only after a byte order mark,
// which trips up many scripts, so only labels that need one get it.
func (c CSV) Header() string {
	q := c.Query
	header := strings.Join(c.columns(), ",") + "\n"
	labels := q.Name + q.Unit + strings.Join(slices.Concat(q.Labels(), q.StratumLabels(), q.GroupLabels()), "")
	if strings.ContainsFunc(labels, func(r rune) bool { return r > unicode.MaxASCII }) {
		return "\ufeff" + header
	}
	return header
}

// Rows returns the lines of a window.
func (c CSV) Rows(w *estimate.Window) string {
	var records [][]string
	columns := c.columns()
	window := windowCells(w)
	add := func(part csvRow, rows []csvRow) {
		if len(rows) == 0 {
			rows = []csvRow{nil}
		}
		for _, row := range rows {
			record := make([]string, len(columns))
			for i, name := range columns {
				record[i] = cmp.Or(row[name], part[name], window[name])
			}
			records = append(records, record)
		}
	}
	add(nil, slices.Concat(numberRows(w.Numbers, w.Unit), bucketRows(w.Buckets, w.NoValue)))
	for _, s := range w.Strata {
		add(csvRow{"stratum": csvText(s.Label), "answers": strconv.FormatInt(s.Answers, 10)}, bucketRows(s.Buckets, s.NoValue))
	}
	for _, g := range w.Groups {
		add(csvRow{"group": csvText(g.Label)}, groupRows(g, w.Unit))
	}
	var out strings.Builder
	_ = csv.NewWriter(&out).WriteAll(records) // a Builder cannot fail
	return out.String()
}

// CSVHeader is the Header of q's CSV.
func CSVHeader(q *query.Query) string { return CSV{Query: q}.Header() }

// CSVRows is CSV.Rows for a caller without the query. Of a query with a range or
// groups, a window that has no result may lack the last, empty columns.
func CSVRows(w *estimate.Window) string {
	var q query.Query
	if w.Privacy.Summed != nil {
		q.Mode = query.Summed
	}
	if w.Groups != nil {
		q.Groups = &query.Groups{}
	}
	if w.Mean != nil || w.Unit != "" {
		q.Range = []float64{}
	}
	return CSV{Query: &q}.Rows(w)
}

// windowCells are those that all of a window's rows share.
func windowCells(w *estimate.Window) csvRow {
	row := csvRow{
		"name": csvText(w.Name), "start": w.Start.UTC().Format(time.RFC3339Nano), "end": w.End.UTC().Format(time.RFC3339Nano),
		"status": csvText(w.Status), "answers": strconv.FormatInt(w.Answers, 10), "confidence": csvNumber(w.Confidence),
	}
	if w.EpochsSampled > 0 {
		row["epochs_sampled"] = strconv.Itoa(w.EpochsSampled)
	}
	if p := w.Privacy.Summed; p != nil { // no local figure holds
		row["summed_epsilon"] = csvNumber(p.Epsilon)
		row["summed_epsilon_per_day"] = csvNumber(p.EpsilonPerDay)
	} else {
		row["epsilon"] = csvNumber(w.Privacy.Epsilon)
	}
	if p := w.Profile; p != nil {
		row["by"] = csvText(p.By)
		row["timezone"] = csvText(p.Timezone)
		row["index"] = strconv.Itoa(p.Index)
		row["label"] = csvText(p.Label)
	}
	return row
}

func bucketRows(buckets []estimate.Bucket, noValue *estimate.Bucket) (rows []csvRow) {
	if noValue != nil {
		buckets = append(slices.Clip(buckets), *noValue)
	}
	for _, b := range buckets {
		rows = append(rows, csvRow{
			"bucket": csvText(b.Label), "count": csvNumber(b.Count), "count_error": csvNumber(b.CountError),
			"fraction": csvNumber(b.Fraction), "fraction_error": csvNumber(b.FractionError),
			"relative_error": csvOptional(b.RelativeError), "truth": csvOptional(b.Truth),
		})
	}
	return rows
}

// groupRows starts with the group's own count, whose bucket is empty.
func groupRows(g estimate.Group, unit string) []csvRow {
	rows := []csvRow{{"figure": "count", "count": csvNumber(g.Count), "count_error": csvNumber(g.CountError), "truth": csvOptional(g.Truth)}}
	for _, b := range g.Buckets {
		row := csvRow{
			"bucket": csvText(b.Label), "count": csvNumber(b.Count), "count_error": csvNumber(b.CountError),
			"fraction": csvOptional(b.Fraction), "fraction_error": csvOptional(b.FractionError), "truth": csvOptional(b.Truth),
		}
		if b.Count != 0 {
			row["relative_error"] = csvNumber(b.CountError / math.Abs(b.Count))
		}
		rows = append(rows, row)
	}
	return append(rows, numberRows(g.Numbers, unit)...)
}

func numberRows(n estimate.Numbers, unit string) (rows []csvRow) {
	add := func(name string, f *estimate.Figure) {
		if f == nil {
			return
		}
		row := csvRow{
			"figure": name, "value": csvOptional(f.Value), "error": csvOptional(f.Error), "unit": csvText(unit), "truth": csvOptional(f.Truth),
		}
		if f.Value != nil && f.Error != nil {
			row["low"] = csvNumber(*f.Value - *f.Error)
			row["high"] = csvNumber(*f.Value + *f.Error)
		}
		rows = append(rows, row)
	}
	add("mean", n.Mean)
	add("total", n.Total)
	for _, q := range n.Quantiles {
		rows = append(rows, csvRow{
			"figure": "quantile", "q": csvNumber(q.Q), "value": csvOptional(q.Value), "low": csvOptional(q.Low), "high": csvOptional(q.High),
			"unit": csvText(unit), "truth": csvOptional(q.Truth),
		})
	}
	return rows
}

func csvOptional[N int64 | float64](x *N) string {
	if x == nil {
		return ""
	}
	return csvNumber(float64(*x))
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
