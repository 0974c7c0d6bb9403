package readings

import (
	"database/sql/driver"
	"fmt"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"privapprox/protocol/query"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	everything = Scope{Tables: []string{"*"}, TimeLimit: time.Minute}
	noon       = time.Date(2018, 10, 29, 12, 0, 0, 0, time.UTC)
)

const endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) "

// hourly makes a query with three buckets; settings are more lines of its file.
func hourly(t testing.TB, sql string, settings ...string) *query.Query {
	t.Helper()
	q, err := query.Parse("q.toml", fmt.Appendf(nil, "name = 'q'\nevery = '1h'\nsql = %q\nbuckets = ['[0, 0.5]', '(0.5, 1]', '(1, inf)']\n%s", sql, strings.Join(settings, "\n")))
	if err != nil {
		t.Fatal(err)
	}
	return q
}

func gateway(t testing.TB, csv string) Source {
	t.Helper()
	s := Source{Path: filepath.Join(t.TempDir(), "my readings?#%.db"), Gateway: true}
	if _, err := Import(t.Context(), strings.NewReader(csv), s.Path, ImportOptions{}); err != nil {
		t.Fatal(err)
	}
	return s
}

// atNoon has a row for each "device,kwh".
func atNoon(t testing.TB, rows ...string) Source {
	t.Helper()
	const start = "\n2018-10-29T12:00:00Z,"
	return gateway(t, "time,device,kwh"+start+strings.Join(rows, start))
}

func alter(t testing.TB, s Source, statements string) {
	t.Helper()
	db, err := connect(t.Context(), s.Path, "mode=rw")
	if err != nil {
		t.Fatal(err)
	}
	defer db.close()
	if _, err := db.conn.Exec(statements, nil); err != nil {
		t.Fatal(err)
	}
}

func summary(o Outcome) string {
	var buckets [][]int
	for _, truth := range o.Truths {
		buckets = append(buckets, truth.Buckets())
	}
	return fmt.Sprintf("%v failed %d, timed out %d, unreached %d, error %t", buckets, o.Failed, o.TimedOut, o.Unreached, o.Err != nil)
}

func expect(t *testing.T, s Source, q *query.Query, scope Scope, devices, want string) {
	t.Helper()
	o := s.Evaluate(t.Context(), q, q.EpochAt(noon), scope, strings.Fields(devices))
	if !strings.Contains(want, "failed") {
		want += " failed 0, timed out 0, unreached 0, error false"
	}
	if got := summary(o); got != want {
		t.Errorf("%s:\n got %s (%v)\nwant %s", q.SQL, got, o.Err, want)
	}
}

func TestValuesLandInTheirBuckets(t *testing.T) {
	s := atNoon(t, "zero,0", "edge,0.5", "over,0.5000001", "one,1", "top,1e300", "below,-0.001", "null,", "text,idle", "blob,1")
	alter(t, s, "UPDATE readings SET kwh = x'31' WHERE device = 'blob'")
	expect(t, s, hourly(t, "SELECT kwh, 0 FROM readings"), everything,
		"top zero edge over one below null text blob absent", "[[2] [0] [0] [1] [1] [] [] [] [] []]")
	expect(t, s, hourly(t, "SELECT count(*) FROM readings"), everything, "absent one gone", "[[0] [1] [0]]")
}

func TestOnlyTheFirstRowsCount(t *testing.T) {
	s := atNoon(t, "a,0", "a,1", "a,2", "b,", "b,2", "b,0", "c,1", "c,1", "d,1", "d,-9223372036854775808")
	expect(t, s, hourly(t, "SELECT abs(kwh) FROM readings", "max_buckets = 2"), everything,
		"a b d c", "[[0 1] [2] [] [1]] failed 1, timed out 0, unreached 0, error false")
}

func TestSQLSeesOnlyItsDeviceEpochAndColumns(t *testing.T) {
	s := gateway(t, `time,device,kwh,secret
2018-10-29T12:59:59.999Z,a,3,x
2018-10-29T13:00:00Z,a,4,x
2018-10-29T12:00:00Z,a,2,x
2018-10-29T12:30:00Z,A,9,x
2018-10-29T11:59:59.999Z,a,1,x
2018-10-29T10:59:59.999Z,a,0,x
`)
	alter(t, s, "INSERT INTO readings VALUES ('2018-10-29T12:30:00+09:00', 'a', 8, 'x')")
	for _, c := range []struct {
		lookback string
		oldest   time.Time
		want     string
	}{
		{"0s", time.Time{}, "[2 3]"},
		{"1h", time.Time{}, "[1 2 3]"},
		{"1h", noon, "[2 3]"},
		{"1h", noon.Add(1), "[3]"},
		{"1h", noon.Add(time.Hour), "[]"},
	} {
		q := hourly(t, "SELECT * FROM main.readings", "max_buckets = 3", "lookback = '"+c.lookback+"'")
		scope := Scope{Tables: []string{"Readings"}, Columns: []string{"readings.KWH", "device"}, Oldest: c.oldest}
		in, err := s.Inspect(t.Context(), q, q.EpochAt(noon), scope, "a")
		if err != nil || in.Err != nil || fmt.Sprint(in.Values) != c.want ||
			fmt.Sprint(in.Tables[0].Columns) != "[kwh]" || len(in.Tables[0].Rows) != len(in.Values) {
			t.Errorf("%+v: got %+v, %v", c, in, err)
		}
	}
	expect(t, s, hourly(t, "SELECT sum(kwh) = 5 FROM readings"), everything, "A a", "[[0] [1]]")
	const refused = "[[]] failed 1, timed out 0, unreached 0, error true"
	for _, column := range []string{"secret", "device", "time"} {
		expect(t, s, hourly(t, "SELECT count("+column+") FROM readings"), Scope{Tables: []string{"*"}, Columns: []string{"kwh"}}, "a", refused)
	}
	expect(t, s, hourly(t, "SELECT count(*) FROM readings"), Scope{}, "a", refused)
	expect(t, s, hourly(t, "SELECT count(*) FROM readings"), Scope{Tables: []string{"*"}, Columns: []string{}}, "a", "[[2]]")
}

func TestTablesWithoutDeviceOrTime(t *testing.T) {
	s := atNoon(t, "a,1", "b,2")
	alter(t, s, "CREATE TABLE weather AS SELECT time, kwh FROM readings; CREATE TABLE labels AS SELECT device, kwh FROM readings")
	const refused = "[[]] failed 1, timed out 0, unreached 0, error true"
	expect(t, s, hourly(t, "SELECT count(*) FROM weather"), everything, "a", refused)
	expect(t, s, hourly(t, "SELECT count(*) FROM labels"), everything, "a", refused)
	s.Gateway = false
	expect(t, s, hourly(t, "SELECT count(*) FROM weather"), everything, "a", "[[2]]")
	expect(t, s, hourly(t, "SELECT count(*) FROM readings"), everything, "a", "[[1]]")
	expect(t, s, hourly(t, "SELECT count(*) = 2 FROM readings JOIN weather USING (time)"), everything, "a", "[[1]]")
	expect(t, s, hourly(t, "SELECT count(*) FROM weather"), everything, "a b", "[[] []] failed 2, timed out 0, unreached 0, error true")
}

func TestDeclaredTypesDoNotChangeValues(t *testing.T) {
	s := atNoon(t, "a,1")
	alter(t, s, `CREATE TABLE t (time timestamp, device integer, day date, lit boolean);
		INSERT INTO t VALUES ('2018-10-29T12:00:00.000Z', 7, 'Monday', 5)`)
	q := hourly(t, "SELECT lit, time, day FROM t")
	in, err := s.Inspect(t.Context(), q, q.EpochAt(noon), everything, "7")
	if err != nil || !reflect.DeepEqual(in.Tables[0].Rows, [][]driver.Value{{"2018-10-29T12:00:00.000Z", "Monday", int64(5)}}) || in.Values[0] != int64(5) {
		t.Errorf("got %+v, %v", in, err)
	}
}

func TestOneDevicesTroubleStaysItsOwn(t *testing.T) {
	s := atNoon(t, "slow,-1", "huge,1", "fine,1")
	alter(t, s, "UPDATE readings SET kwh = zeroblob(100000) WHERE device = 'huge';"+endless+
		fmt.Sprintf("INSERT INTO readings SELECT '2018-10-29T12:00:00.000Z', 'many', zeroblob(60000) FROM n LIMIT %d", maxDeviceBytes/60000+1))
	expect(t, s, hourly(t, endless+"SELECT i FROM n WHERE i = (SELECT kwh FROM readings)"), Scope{Tables: []string{"*"}, TimeLimit: 120 * time.Millisecond},
		"slow huge many fine", "[[] [] [] [1]] failed 2, timed out 1, unreached 0, error false")
}

func TestSpilledRowsGiveTheSameAnswers(t *testing.T) {
	s := atNoon(t, "a,0", "b,1", "c,1", "b,2", "e,0", "b,3", "a,0")
	alter(t, s, "CREATE TABLE other AS SELECT * FROM readings WHERE device = 'c'")
	q := hourly(t, "SELECT 2 * (group_concat(kwh) = '1,2,3') + (SELECT count(*) FROM other) FROM readings")
	for folder, want := range map[string]string{
		t.TempDir():                          "[[0] [] [1] [2] [0]] failed 0, timed out 0, unreached 0, error false",
		filepath.Join(t.TempDir(), "absent"): "[[] [] [] [] []] failed 0, timed out 0, unreached 5, error true",
	} {
		t.Setenv("TMPDIR", folder)
		e, err := s.newEvaluator(t.Context(), q, q.EpochAt(noon), everything)
		if err != nil {
			t.Fatal(err)
		}
		e.scanner.maxBytes = 40
		p := newProgress(5)
		if err := e.answerAll(t.Context(), strings.Fields("e d c b a"), p); err != nil {
			p.fail(err)
		}
		if left, _ := filepath.Glob(filepath.Join(folder, "*")); summary(p.take()) != want || len(left) > 0 {
			t.Errorf("got %s and files %v; want %s", summary(p.take()), left, want)
		}
		e.close()
	}
}

// BenchmarkEvaluate compares the sandbox with the same SELECT run once for each device, unprotected.
func BenchmarkEvaluate(b *testing.B) {
	var rows, devices []string
	for i := range 1000 {
		rows, devices = append(rows, fmt.Sprintf("d%d,0.7", i)), append(devices, fmt.Sprint("d", i))
	}
	s, q := atNoon(b, rows...), hourly(b, "SELECT sum(kwh) FROM readings")
	b.Run("sandbox", func(b *testing.B) {
		for b.Loop() {
			if o := s.Evaluate(b.Context(), q, q.EpochAt(noon), everything, devices); o.Failed > 0 {
				b.Fatal(o.Err)
			}
		}
	})
	b.Run("bare", func(b *testing.B) {
		db, err := connect(b.Context(), s.Path, "mode=rw")
		if err != nil {
			b.Fatal(err)
		}
		defer db.close()
		if _, err := db.conn.Exec("CREATE INDEX IF NOT EXISTS by_device ON readings (device, time)", nil); err != nil {
			b.Fatal(err)
		}
		stmt, err := db.prepare(q.SQL + " WHERE device = ? AND time >= ? AND time < ?")
		if err != nil {
			b.Fatal(err)
		}
		defer stmt.Close()
		from, to, sum := bound(noon), bound(noon.Add(time.Hour)), make([]driver.Value, 1)
		for b.Loop() {
			for _, device := range devices {
				rows, err := stmt.Query([]driver.Value{device, from, to})
				if err != nil || rows.Next(sum) != nil || rows.Close() != nil {
					b.Fatal("the SELECT failed", err)
				}
			}
		}
	})
}
