package sandbox

import (
	"database/sql"
	"database/sql/driver"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var meters = []Table{{Name: "readings", Columns: []Column{{Name: "kwh"}}}}

const endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) "

func mustOpen(t *testing.T, sql string) *Box {
	t.Helper()
	box, err := Open(sql, meters)
	if err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
	t.Cleanup(box.Close)
	return box
}

// packed takes whole numbers and texts.
func packed(kwh ...driver.Value) []Rows {
	rows := Rows{Count: len(kwh)}
	for _, value := range kwh {
		if text, ok := value.(string); ok {
			rows.Packed = append(binary.NativeEndian.AppendUint32(append(rows.Packed, 3), uint32(len(text))), text...)
		} else {
			rows.Packed = binary.NativeEndian.AppendUint64(append(rows.Packed, 1), uint64(value.(int64)))
		}
	}
	return []Rows{rows}
}

func run(box *Box, limit time.Duration, kwh ...driver.Value) (values []driver.Value, err error) {
	err = box.Run(packed(kwh...), 10, Allowance{Time: limit}, func(v driver.Value) { values = append(values, v) })
	return values, err
}

func TestOnlyOneHarmlessSelectCompiles(t *testing.T) {
	file := filepath.Join(t.TempDir(), "other.db")
	for sql, want := range map[string]string{
		"DELETE FROM readings":                                  "only SELECT",
		"WITH x AS (SELECT 1) DELETE FROM readings":             "only SELECT",
		"WITH x AS (SELECT 1) INSERT INTO readings VALUES (1)":  "only SELECT",
		"WITH x AS (SELECT 1) UPDATE readings SET kwh = 1":      "only SELECT",
		"ATTACH '" + file + "' AS other":                        "only SELECT",
		"VACUUM INTO '" + file + "'":                            "only SELECT",
		"PRAGMA temp_store = FILE":                              "only SELECT",
		"EXPLAIN SELECT 1":                                      "only SELECT",
		"SELECT 1; SELECT 2":                                    "more than one",
		"SELECT ';' /* ; */; -- \n SELECT 2":                    "more than one",
		"SELECT 1\x00; SELECT 2":                                "NUL",
		"SELECT ?":                                              "parameter",
		"SELECT :x":                                             "parameter",
		"SELECT 'x":                                             "never closed",
		" -- nothing":                                           "empty",
		"SELECT name FROM pragma_table_info('readings')":        "part of SQLite",
		"SELECT sql FROM sqlite_master":                         "part of SQLite",
		"SELECT sql FROM \uFEFFsqlite_master":                   "part of SQLite",
		"SELECT 1 FROM readings NATURAL JOIN 'SQLITE_MASTER'":   "part of SQLite",
		"SELECT 1 FROM fts3tokenize":                            "no such table",
		"SELECT changes()":                                      "changes()",
		"SELECT total_changes()":                                "total_changes()",
		"SELECT last_insert_rowid()":                            "last_insert_rowid()",
		"SELECT random()":                                       "random()",
		"SELECT current_timestamp":                              "current_timestamp()",
		"SELECT zeroblob(10)":                                   "zeroblob()",
		"SELECT load_extension('" + file + "')":                 "load_extension()",
		`SELECT "kwhh" FROM readings`:                           "no such column",
		"SELECT " + strings.Repeat("1 + ", maxSQLBytes/4) + "1": "shorten",
	} {
		if _, err := Open(sql, meters); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: got %v, want %q", sql, err, want)
		}
	}
	if _, err := os.Stat(file); err == nil {
		t.Error("the SQL made a file")
	}
}

func TestAuthorizerHoldsWithoutTheLexer(t *testing.T) {
	for _, sql := range []string{"PRAGMA page_count", "ATTACH ':memory:' AS other", "COMMIT", "CREATE TABLE t (x)", "SELECT sql FROM sqlite_master", "SELECT count(*) FROM sqlite_master"} {
		if _, err := open(statement{text: sql}, meters); err == nil || !strings.HasPrefix(err.Error(), "the SQL ") {
			t.Errorf("%s: got %v, want the authorizer's refusal", sql, err)
		}
	}
}

func TestExpressions(t *testing.T) {
	for sql, want := range map[string]driver.Value{
		`SELECT sum("kwh") FROM Readings; -- total`:                    int64(13),
		"SELECT count(*) FROM READINGS;;":                              int64(2),
		"WITH c AS (SELECT kwh FROM readings) SELECT count(*) FROM c":  int64(2),
		"SELECT count(*) FROM readings a JOIN readings b USING (kwh)":  int64(2),
		"SELECT count(*) FROM readings NATURAL JOIN (SELECT 4 AS kwh)": int64(1),
		"SELECT lead(kwh) OVER (ORDER BY kwh) FROM readings LIMIT 1":   int64(9),
		endless + "SELECT max(i) FROM (SELECT i FROM n LIMIT 5)":       int64(5),
		"SELECT SQRT(kwh) + sqrt('9') FROM readings LIMIT 1":           5.0,
		"SELECT pow(2, 3) + log(100) + log(2, 4) + floor(pi())":        15.0,
		"SELECT ceil(3)": int64(3),
		"SELECT coalesce(sqrt(NULL), sqrt(-1), ln(0), pow(NULL, 0))":       nil,
		"SELECT coalesce(sqrt('inf'), mod(1, 0), floor(NULL))":             nil,
		"SELECT ('error 7' REGEXP '^err') + ('ok' REGEXP '^err')":          int64(1),
		"SELECT NULL REGEXP ''":                                            nil,
		`SELECT '{"a": 2}' ->> 'a'`:                                        int64(2),
		"SELECT strftime('%H', '2018-10-29T07:30:00.000Z')":                "07",
		"SELECT coalesce(unixepoch(), julianday('n' || 'ow'), datetime())": nil,
	} {
		if got, err := run(mustOpen(t, sql), time.Minute, int64(4), int64(9)); err != nil || !reflect.DeepEqual(got, []driver.Value{want}) {
			t.Errorf("%s: got %#v, %v; want %#v", sql, got, err, want)
		}
	}
}

func TestEveryAllowedFunctionExists(t *testing.T) {
	for _, name := range sqliteFunctions {
		if _, err := Open("SELECT "+Quote(name)+"(1, 1, 1, 1, 1, 1, 1) FROM readings WHERE absent", meters); strings.Contains(err.Error(), "no such function") {
			t.Error(err)
		}
	}
}

func TestNothingCarriesToTheNextDevice(t *testing.T) {
	// abs overflows on the smallest integer.
	box := mustOpen(t, "SELECT (SELECT group_concat(rowid || '=' || abs(kwh)) FROM readings)")
	for _, device := range []struct {
		kwh  []driver.Value
		want []driver.Value // nil: it fails
	}{
		{[]driver.Value{int64(5), int64(6)}, []driver.Value{"1=5,2=6"}},
		{[]driver.Value{int64(7)}, []driver.Value{"1=7"}},
		{[]driver.Value{int64(1), int64(-1 << 63)}, nil},
		{[]driver.Value{int64(8)}, []driver.Value{"1=8"}},
		{[]driver.Value{int64(1), strings.Repeat("x", MaxRowBytes+1)}, nil},
		{nil, []driver.Value{nil}},
	} {
		if got, err := run(box, time.Minute, device.kwh...); (err != nil) != (device.want == nil) || !reflect.DeepEqual(got, device.want) {
			t.Errorf("got %v, %v; want %v", got, err, device.want)
		}
	}
}

func TestTimeIsBounded(t *testing.T) {
	box := mustOpen(t, endless+"SELECT i FROM n WHERE i = (SELECT kwh FROM readings) LIMIT 1")
	if _, err := run(box, 10*time.Millisecond, int64(-1)); !errors.Is(err, ErrTime) {
		t.Errorf("got %v, want a time-out", err)
	}
	if got, err := run(box, time.Minute, int64(3)); err != nil || got[0] != int64(3) {
		t.Errorf("the next device got %v, %v", got, err)
	}
}

func TestSearchReadsALongTextToItsEnd(t *testing.T) {
	text := strings.Repeat("é", 3*runesPerLook)
	for pattern, want := range map[string]bool{`^é+$`: true, `^é{95}$`: false, `é\b`: false, `é{96}`: true} {
		if NewPattern(regexp.MustCompile(pattern)).Search(text) != want {
			t.Errorf("%s: want %t", pattern, want)
		}
	}
}

func TestMemoryIsBounded(t *testing.T) {
	for sql, want := range map[string]string{
		endless + "SELECT printf('%9000d', i) AS s FROM n ORDER BY s":          ErrMemory.Error(),
		endless + "SELECT count(DISTINCT printf('%900d', i)) FROM n":           ErrMemory.Error(),
		endless + "SELECT group_concat(i) FROM (SELECT i FROM n LIMIT 100000)": "too big",
		"SELECT 'a' REGEXP 'a{1000}b{1000}c{1000}'":                            "steps",
	} {
		if _, err := run(mustOpen(t, sql), time.Minute); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", sql, err, want)
		}
	}
}

func TestCompilingIsBounded(t *testing.T) {
	// Each level makes SQLite copy the one below it several times.
	for level, want := range map[string]string{
		"SELECT a.x FROM t%[1]d a, t%[1]d b":    "nested too deep",
		"SELECT x + x + x + x AS x FROM t%[1]d": ErrMemory.Error(),
	} {
		sql := "WITH t0 AS (SELECT kwh AS x FROM readings)"
		for i := range 30 {
			sql += fmt.Sprintf(", t%d AS (%s)", i+1, fmt.Sprintf(level, i))
		}
		if _, err := Open(sql+" SELECT x FROM t30", meters); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", level, err, want)
		}
	}
}

func TestOtherConnectionsAreNotLimited(t *testing.T) {
	db, err := sql.Open("sqlite3", ":memory:")
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	allocate := func() error {
		var n int
		return db.QueryRow("SELECT length(CAST(zeroblob(?) AS TEXT))", maxMemory+1).Scan(&n)
	}
	if err := allocate(); err != nil {
		t.Fatal(err)
	}
	elsewhere := make(chan error, 1)
	err = guarded(Allowance{Time: time.Minute}, func() error {
		err := allocate()
		go func() { elsewhere <- allocate() }()
		if err := <-elsewhere; err != nil {
			t.Errorf("on another thread: %v", err)
		}
		return err
	})
	if !errors.Is(err, ErrMemory) {
		t.Errorf("under the guard: got %v, want the memory limit", err)
	}
	if err := allocate(); err != nil {
		t.Errorf("after the guard: %v", err)
	}
}

// FuzzLex checks the lexer against SQLite's: whatever it lets through, SQLite
// sees no parameter in it, and the authorizer no built-in table.
func FuzzLex(f *testing.F) {
	for _, seed := range []string{`SELECT "kwh", 'a''b', [c] FROM readings; -- x`, "WITH a AS (VALUES (1)) SELECT * /* ; */ FROM a", "SELECT \"a`\"`b`", "SELECT 1 AS a$b"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, sql string) {
		s, err := lex(sql)
		if err != nil || len(s.text) > maxSQLBytes {
			return
		}
		if again, err := lex(s.text); err != nil || !reflect.DeepEqual(again, s) {
			t.Fatalf("%q became %+v, and then %+v, %v", sql, s, again, err)
		}
		box, err := open(s, meters)
		if err != nil {
			if strings.Contains(err.Error(), "not a table of readings") {
				t.Fatalf("%q: %v", sql, err)
			}
			return
		}
		defer box.Close()
		if box.query.NumInput() != 0 {
			t.Fatalf("%q has parameters", sql)
		}
	})
}
