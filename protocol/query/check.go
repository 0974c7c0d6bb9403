package query

import (
	"cmp"
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"privapprox/protocol"
	"privapprox/protocol/tomlfile"
)

// Check reports the first mistake in a query whose defaults are filled in, as a
// *tomlfile.Error with its Key set. What the SQL does is for a client's sandbox
// to judge.
func (q *Query) Check() error {
	for _, check := range []func() error{
		q.checkName, q.checkSQL, q.checkTimes, q.checkRange, q.checkBuckets, q.checkGroups, q.checkBins,
		q.checkMode, q.checkStrata, q.checkBudget, q.checkParameters, q.checkSize,
	} {
		if err := check(); err != nil {
			return err
		}
	}
	return nil
}

func mistake(key, format string, args ...any) error {
	return &tomlfile.Error{Key: key, Message: fmt.Sprintf(format, args...)}
}

func missing(key, example string) error {
	return mistake(key, "%s is missing or empty; add a line such as %s", key, example)
}

// A name is safe in a file name, a URL, a metric's label and a command line.
var nameForm = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

func (q *Query) checkName() error {
	if q.Name == "" {
		return missing("name", `name = "hourly-use"`)
	}
	if len(q.Name) > maxNameBytes || !nameForm.MatchString(q.Name) {
		return mistake("name", `name %.80q is not allowed; `+
			`use up to %d of a-z, A-Z, 0-9, "-", "_" and ".", starting with a letter or digit`, q.Name, maxNameBytes)
	}
	return nil
}

func (q *Query) checkSQL() error {
	switch {
	case strings.TrimSpace(q.SQL) == "":
		return missing("sql", `sql = "SELECT sum(kwh) FROM readings"`)
	case len(q.SQL) > maxSQLBytes:
		return mistake("sql", "sql is %d bytes long, over the limit of %d; shorten it", len(q.SQL), maxSQLBytes)
	case !utf8.ValidString(q.SQL) || strings.ContainsFunc(q.SQL, hiddenInSQL):
		return mistake("sql", "sql has a control character or is not UTF-8; retype it")
	}
	return nil
}

// hidden reports whether r can make a terminal or a page show other text than
// what was signed.
func hidden(r rune) bool {
	return unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

func hiddenInSQL(r rune) bool { return hidden(r) && !strings.ContainsRune("\t\r\n", r) }

func (q *Query) checkTimes() error {
	switch {
	case q.Every == 0:
		return missing("every", `every = "30m"`)
	case q.Every < minEvery || q.Every > maxEvery:
		return mistake("every", "every %q is out of range; use %q to %q", q.Every, minEvery, maxEvery)
	case q.Every.Std()%time.Millisecond != 0:
		return mistake("every", "every %q is not a whole number of milliseconds; round it", q.Every)
	}
	if err := cmp.Or(
		checkSpan("window", q.Window), q.checkMultiple("window", q.Window),
		checkSpan("slide", q.Slide), q.checkMultiple("slide", q.Slide),
		checkSpan("lookback", q.Lookback), checkSpan("duration", q.Duration),
	); err != nil {
		return err
	}
	switch {
	case q.WindowEpochs() > maxWindowEpochs:
		return mistake("window", "window %q spans %d epochs, over the limit of %d; shorten it, or lengthen every",
			q.Window, q.WindowEpochs(), maxWindowEpochs)
	case q.Slide > q.Window:
		return mistake("slide", "slide %q is longer than window %q, so some answers would enter no window; "+
			"shorten slide, or set window = %q", q.Slide, q.Window, q.Slide)
	}
	return nil
}

func checkSpan(key string, span protocol.Duration) error {
	if span < 0 || span > maxSpan {
		return mistake(key, "%s %q is out of range; use a positive duration up to %q", key, span, maxSpan)
	}
	return nil
}

func (q *Query) checkMultiple(key string, span protocol.Duration) error {
	below := span / q.Every * q.Every
	switch {
	case span < q.Every:
		return mistake(key, "%s %q is shorter than every %q; use %q or a multiple of it", key, span, q.Every, q.Every)
	case below != span:
		return mistake(key, "%s %q is not a multiple of every %q; use %q or %q", key, span, q.Every, below, below+q.Every)
	}
	return nil
}

func (q *Query) checkBuckets() error {
	if q.Range != nil {
		return nil
	}
	if len(q.Buckets) == 0 {
		return missing("buckets", `buckets = ["[0, 1)", "[1, inf)"], or range = [0, 8] for a mean`)
	}
	if _, err := q.Matcher(); err != nil {
		return err
	}
	seen := make(map[string]bool, len(q.Buckets))
	for i, b := range q.Buckets {
		if problem := labelProblem(b.Label); problem != "" {
			return mistake(bucketKey(i), `the label of bucket %d %s; give it another, as in { label = "low", match = "[0, 1)" }`,
				i+1, problem)
		}
		if seen[b.Label] {
			return mistake(bucketKey(i), "two buckets have the label %q; give each its own", b.Label)
		}
		seen[b.Label] = true
	}
	if q.MaxBuckets < 1 || q.MaxBuckets > len(q.Buckets) {
		return mistake("max_buckets", "max_buckets = %d is out of range; use 1 to %d, the number of buckets", q.MaxBuckets, len(q.Buckets))
	}
	return nil
}

// checkNew is Check for a query that is not signed yet. It also refuses what
// earlier releases signed, and Open must still accept.
func (q *Query) checkNew() error {
	if err := q.Check(); err != nil {
		return err
	}
	for i, b := range q.Buckets {
		if strings.EqualFold(strings.Join(strings.Fields(b.Label), " "), "no value") {
			return mistake(bucketKey(i), "bucket %d has the label %q, which results keep for devices in no bucket; give it another",
				i+1, b.Label)
		}
	}
	return nil
}

func bucketKey(i int) string { return fmt.Sprintf("buckets[%d]", i) }

func labelProblem(label string) string {
	switch {
	case strings.TrimSpace(label) == "":
		return "is empty"
	case utf8.RuneCountInString(label) > maxLabelRunes:
		return fmt.Sprintf("is longer than %d characters", maxLabelRunes)
	case !utf8.ValidString(label) || strings.ContainsFunc(label, hidden):
		return "has a control character or is not UTF-8"
	}
	return ""
}

func (q *Query) checkStrata() error {
	if q.Population < 0 || q.Population > maxDevices {
		return mistake("population", "population = %d is out of range; give the number of devices, or leave it out", q.Population)
	}
	s := q.Strata
	switch {
	case s == nil:
		return nil
	case q.Population != 0:
		return mistake("population", "population cannot be used with [strata], as it does not give each stratum's size; remove one of them")
	case s.By == "":
		return missing("strata.by", `by = "heating"`)
	case labelProblem(s.By) != "":
		return mistake("strata.by", "strata.by %s; give the name of a device label", labelProblem(s.By))
	case strings.EqualFold(s.By, "device"):
		return mistake("strata.by", "strata.by cannot be %q: a stratum is sent without noise, so it would name the sender; "+
			"use a label that many devices share", s.By)
	case len(s.Values) == 0:
		return missing("strata.values", `values = ["electric", "heat-pump"]`)
	case q.StratumCount() > maxStrata:
		return mistake("strata.values", "strata.values lists %d values, over the limit of %d; "+
			"leave the rare ones to the last stratum", len(s.Values), maxStrata-1)
	case len(s.S) != 0 && len(s.S) != q.StratumCount():
		return mistake("strata.s", "strata.s has %d rates but needs %d: one for each value, then one for all other devices",
			len(s.S), q.StratumCount())
	}
	if err := checkValues("strata.values", s.Values); err != nil {
		return err
	}
	for i, rate := range s.S {
		if err := checkNumber(fmt.Sprintf("strata.s[%d]", i), rate, minProbability, 1); err != nil {
			return err
		}
	}
	return nil
}

func (q *Query) checkSize() error {
	encoded, err := json.Marshal(q)
	if err != nil {
		return fmt.Errorf("encoding the query: %w", err)
	}
	if len(encoded) > maxEncodedBytes {
		return mistake("buckets", "the query takes %d bytes as JSON, over the limit of %d; use fewer buckets or shorter labels",
			len(encoded), maxEncodedBytes)
	}
	return nil
}
