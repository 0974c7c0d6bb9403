package readings

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/query"
)

// expectInvalid wants no error if want is empty.
func expectInvalid(t *testing.T, input string, err error, want string) {
	t.Helper()
	if want == "" && err != nil || want != "" && (!errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), want)) {
		t.Errorf("%q: got %v, want %q", input, err, want)
	}
}

func TestPermits(t *testing.T) {
	scope := Scope{Tables: []string{"readings", "Weather"}, Columns: []string{"time", "readings.kwh", "weather.temp", "a.b c"}}
	for sql, want := range map[string]string{
		"SELECT sum(KWH) AS total FROM Readings GROUP BY time ORDER BY total": "",
		"SELECT * FROM readings ORDER BY 2":                                   "",
		`SELECT r."a.b c" FROM readings r`:                                    "",
		"SELECT kwh * temp FROM readings JOIN weather USING (time)":           "",
		"SELECT kwh FROM readings r, weather w WHERE r.time = w.time":         "",
		"WITH secret(x) AS (SELECT kwh FROM readings) SELECT x FROM secret":   "",
		"SELECT count(*) FROM doors":                                          `table "doors"`,
		"SELECT 1 FROM readings NATURAL JOIN doors":                           `table "doors"`,
		"SELECT kwh FROM readings WHERE secret":                               `column "secret"`,
		"SELECT secret FROM (SELECT * FROM readings)":                         `column "secret"`,
		"SELECT r.temp FROM readings r, weather":                              `column "temp"`,
		"SELECT 1 FROM readings JOIN weather USING (secret)":                  `column "secret"`,
		"SELECT device FROM readings":                                         "never visible",
		"SELECT kwh, time, random() FROM readings":                            "random()",
		"SELECT kwh, nonesuch(1) FROM readings":                               "no such function",
		"SELECT kwh FROM readings WHERE":                                      "does not compile",
		"SELECT kwh FROM readings ORDER BY 2":                                 "out of range",
		"SELECT kwh FROM temp.readings":                                       "no such table",
	} {
		expectInvalid(t, sql, scope.Permits(&query.Query{SQL: sql}), want)
	}
}

func TestCheckSQL(t *testing.T) {
	for sql, want := range map[string]string{
		"SELECT x, b.y, z FROM a JOIN b ON a.k = b.k":         "",
		"SELECT x FROM a UNION SELECT x FROM b":               "",
		"SELECT x, y FROM a UNION SELECT * FROM b":            "",
		"SELECT x, y FROM a, b WHERE a.k = b.k AND changes()": "changes()",
		"SELECT c.x FROM a":                                   "no such column: c.x",
		"SELECT x":                                            "no such column: x",
		"DROP TABLE a":                                        "only SELECT",
	} {
		expectInvalid(t, sql, CheckSQL(sql), want)
	}
}

func TestCheckNamesWhatIsMissing(t *testing.T) {
	s := atNoon(t, "a,1")
	alter(t, s, "CREATE TABLE notes (device, note)")
	for sql, want := range map[string]string{
		"SELECT kwh FROM readings":    "",
		`SELECT "kwhh" FROM readings`: `column "kwhh", which the readings do not have; did you mean "kwh"? The columns are: time, kwh`,
		"SELECT kwh FROM reading":     `did you mean "readings"? The tables are: readings`,
		"SELECT note FROM notes":      "no time column",
	} {
		expectInvalid(t, sql, s.Check(t.Context(), hourly(t, sql), everything), want)
	}
}

func TestDevicesAndLabels(t *testing.T) {
	s := gateway(t, "time,device\n2018-10-29 11:00:00,b\n2018-10-29 12:00:00,007\n2018-10-29 12:30:00,007\n")
	if _, err := Import(t.Context(), strings.NewReader("id,heating\nb,gas\nc,\n"), s.Path, ImportOptions{Table: "labels", DeviceColumn: "id", NoTime: true}); err != nil {
		t.Fatal(err)
	}
	describe := func(s Source) string {
		all, err1 := s.Devices(t.Context(), []string{"*"}, time.Time{})
		recent, err2 := s.Devices(t.Context(), []string{"READINGS"}, noon)
		heating, err3 := s.Labels(t.Context(), "heating")
		absent, err4 := s.Labels(t.Context(), "absent")
		return fmt.Sprint(all, recent, heating, absent, errors.Join(err1, err2, err3, err4))
	}
	if got := describe(s); got != "[007 b] [007] map[b:gas] map[] <nil>" {
		t.Error(got)
	}
	missing := Source{Path: filepath.Join(t.TempDir(), "missing.db")}
	if got := describe(missing); got != "[] [] map[] map[] <nil>" {
		t.Error(got)
	}
	expect(t, missing, hourly(t, "SELECT kwh FROM readings"), everything, "a", "[[]] failed 1, timed out 0, unreached 0, error true")
}
