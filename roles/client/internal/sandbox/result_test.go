package sandbox

import (
	"slices"
	"strings"
	"testing"
)

var resultNames = map[string]string{
	"SELECT sum(kwh), Status FROM readings":                                         ",status",
	`SELECT DISTINCT kwh, max(status, 'a') AS "a, b", r.status FROM readings r`:     "kwh,a, b,status",
	"SELECT 1 one, max(kwh) [two], kwh 'three', 'four', 5 FROM readings":            "one,two,three,,",
	"SELECT 1 + kwh, 1 - r.kwh, NOT kwh, 1 AND kwh, (kwh) FROM readings r":          ",,,,",
	"SELECT 1 IS DISTINCT FROM kwh, status /* , x */ FROM readings":                 ",status",
	"WITH m AS (SELECT kwh, status FROM readings) SELECT kwh FROM m":                "kwh",
	"SELECT kwh FROM readings GROUP BY kwh, status":                                 "kwh",
	"SELECT 1 AS a UNION SELECT 2 AS b":                                             "a",
	"SELECT *, r.* FROM readings r":                                                 ",",
	"SELECT CASE WHEN kwh THEN 1 END, kwh IS NULL, NULL, kwh NOTNULL FROM readings": ",,,",
	"SELECT 1 AS end, CASE WHEN 1 THEN 2 END kind":                                  "end,kind",
	"VALUES (1, 2)": "",
}

func TestResultNamesComeFromTheTextAlone(t *testing.T) {
	for sql, want := range resultNames {
		if names, err := ResultNames(sql); err != nil || strings.Join(names, ",") != want {
			t.Errorf("%s: got %q and %v, want %q", sql, names, err, want)
		}
	}
}

// A name that SQLite does not give too would put every device in the last group.
func FuzzResultNames(f *testing.F) {
	for sql := range resultNames {
		f.Add(sql)
	}
	f.Fuzz(func(t *testing.T, sql string) {
		names, _ := ResultNames(sql)
		box, err := Open(sql, []Table{{Name: "readings", Columns: []Column{{Name: "kwh"}, {Name: "status"}}}})
		if err != nil {
			return
		}
		defer box.Close()
		rows, err := box.query.QueryContext(t.Context(), nil)
		if err != nil {
			t.Fatal(err)
		}
		defer rows.Close()
		for _, name := range names {
			if name != "" && !slices.ContainsFunc(rows.Columns(), func(column string) bool { return Fold(column) == name }) {
				t.Errorf("%q is not among SQLite's %q", name, rows.Columns())
			}
		}
	})
}
