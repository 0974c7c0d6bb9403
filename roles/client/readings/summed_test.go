package readings

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"privapprox/protocol/query"
)

const summedMode = "mode = 'summed'"

func TestOneDevicesColumnsAndTablesMoveNoOtherSummedAnswer(t *testing.T) {
	const row = "('2018-10-29T12:00:00.000Z', 'changed', 5)"
	addTable := func(name, columns string) string {
		return fmt.Sprintf("CREATE TABLE IF NOT EXISTS %[1]s (%[2]s); INSERT INTO %[1]s VALUES %[3]s;", name, columns, row)
	}
	addColumn := func(name, declared string) string {
		return fmt.Sprintf("ALTER TABLE readings ADD COLUMN %[1]s %[2]s; INSERT INTO readings (time, device, %[1]s) VALUES %[3]s;",
			name, declared, row)
	}
	changes := []string{
		addColumn("Volts", "TEXT"), addColumn("twice", ""), addColumn("`true`", ""), addColumn("i", ""),
		addTable("doors", "time, device, kwh"), addTable("Alarms", "time, device, level INTEGER"), addTable("n", "time, other, i"),
		`CREATE TABLE typed (time TEXT, device TEXT, kwh INTEGER); INSERT INTO typed SELECT time, device, kwh FROM readings;
			DROP TABLE readings; ALTER TABLE typed RENAME TO readings; INSERT INTO readings VALUES ` + row,
	}
	queries := []string{
		"SELECT coalesce(sum(volts), sum(kwh)) FROM readings",
		"SELECT kwh * 2 AS twice FROM readings WHERE twice > 0",
		"SELECT max(kwh) + true FROM readings",
		"SELECT count(*) + (SELECT sum(kwh) FROM readings) FROM doors",
		"SELECT r.kwh + (a.level IS NULL) FROM readings r LEFT JOIN alarms a USING (time)",
		"SELECT kwh = '1' FROM readings",
		"WITH m(i) AS (SELECT 1) SELECT (SELECT i FROM readings) FROM m",
		"SELECT count(*) FROM n",
	}
	answers := func(s Source, settings string) (all []string) {
		for _, sql := range queries {
			q := hourly(t, sql, settings)
			o := s.Evaluate(t.Context(), q, q.EpochAt(noon), everything, strings.Fields("a b c absent"))
			if settings == summedMode && o.Failed+o.TimedOut+o.Unreached > 0 {
				t.Fatalf("%s: %s: %v", sql, summary(o), o.Err)
			}
			all = append(all, summary(Outcome{Truths: o.Truths}))
		}
		return all
	}
	random := rand.New(rand.NewPCG(14, 5))
	movedLocally := map[int]bool{}
	s := atNoon(t, "a,0", "b,1", "c,1", "c,2")
	want, local := answers(s, summedMode), answers(s, "")
	for _, change := range append(random.Perm(len(changes)-1), len(changes)-1) {
		alter(t, s, changes[change])
		gotLocally := answers(s, "")
		for i, got := range answers(s, summedMode) {
			if got != want[i] {
				t.Fatalf("%s moved the others' answers to %s from %s to %s", changes[change], queries[i], want[i], got)
			}
			movedLocally[i] = movedLocally[i] || gotLocally[i] != local[i]
		}
	}
	for i, sql := range queries[:len(queries)-1] { // a gateway never sees table n
		if !movedLocally[i] {
			t.Errorf("no change reaches %s as a local query, so it tests nothing", sql)
		}
	}
}

func TestSummedSQLThatDependsOnTheSchemaIsRefused(t *testing.T) {
	scope := Scope{Tables: []string{"readings", "weather"}, Columns: []string{"time", "kwh", "weather.temp"}}
	for sql, want := range map[string]string{
		"SELECT count(*), 2 * 3, 'natural' FROM readings":               "",
		"SELECT r.kwh * temp FROM readings r JOIN weather USING (time)": "",
		"SELECT * FROM readings":                                        "name the columns",
		"SELECT kwh FROM (SELECT DISTINCT r.* FROM readings r)":         "name the columns",
		"SELECT count(*) FROM readings NATURAL JOIN weather":            "use USING",
		"SELECT kwh FROM readings, weather":                             "as in readings.kwh",
		"SELECT r.temp FROM readings r, weather":                        `column "temp", which the policy`,
		"SELECT device FROM readings":                                   "never visible",
		"SELECT 1 FROM doors":                                           `table "doors", which the policy`,
		"SELECT c.kwh FROM readings":                                    "no such column: c.kwh",
		"SELECT kwh FROM temp.readings":                                 "no such table",
	} {
		expectInvalid(t, sql, scope.Permits(&query.Query{SQL: sql, Mode: query.Summed}), want)
	}
}

func TestWhatASummedQueryLacksIsPointedOut(t *testing.T) {
	s := atNoon(t, "a,1")
	alter(t, s, "CREATE TABLE weather (time, device, temp)")
	check := func(s Source, sql, want string) {
		t.Helper()
		q := hourly(t, sql, summedMode)
		o := s.Evaluate(t.Context(), q, q.EpochAt(noon), everything, []string{"a"})
		in, err := s.Inspect(t.Context(), q, q.EpochAt(noon), everything, "a")
		if err != nil || fmt.Sprint(o.Truths[0].Buckets(), in.Values) != "[0] [0]" {
			t.Errorf("%s: got %s, %v, %v", sql, summary(o), in.Values, err)
		}
		for _, err := range []error{o.Err, in.Err, s.Check(t.Context(), q, everything)} {
			expectInvalid(t, sql, err, want)
		}
	}
	check(s, "SELECT count(kwhh) FROM readings", `reads as NULL; did you mean "kwh"? The columns are: time, kwh`)
	check(s, "SELECT count(*) FROM reading", `did you mean "readings"`)
	check(s, "SELECT count(r.kwh * w.temp) FROM readings r JOIN weather w USING (time)", "")
	check(s, "SELECT count(r.temp) FROM readings r JOIN weather w USING (time)", `table "readings" does not have`)
	s.Tables = []Mapping{{From: "readings", Numbers: []string{"volts"}}}
	check(s, "SELECT count(volts) FROM readings", `column "volts"`)
	s.Tables = []Mapping{{From: "samples"}}
	check(s, "SELECT count(*) FROM readings", "no such table: samples")
	if err := os.Remove(s.Path); err != nil {
		t.Fatal(err)
	}
	check(s, "SELECT count(*) FROM readings", "import some")
}
