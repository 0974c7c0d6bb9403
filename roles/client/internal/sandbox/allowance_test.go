package sandbox

import (
	"database/sql/driver"
	"errors"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"
)

// plenty of time for each step leaves the count alone to decide.
var plenty = Allowance{Time: time.Minute, Steps: 1e7}

// spend returns the SQL's values, and the steps that are left when it has them.
func spend(box *Box, a Allowance, kwh ...driver.Value) (values []driver.Value, left int64, err error) {
	err = box.Run(packed(kwh...), 10, a, func(v driver.Value) {
		values = append(values, v)
		left = stepsLeft()
	})
	return values, left, err
}

func TestCountingChangesNoResult(t *testing.T) {
	long := strings.Repeat("ab", 200)
	for sql, want := range map[string]driver.Value{
		"SELECT length(printf('%5000d', 1))":                                      int64(5000),
		"SELECT length(printf('%.*c', 60000, 'x'))":                               int64(60000),
		"SELECT length('" + long + "')":                                           int64(400),
		"SELECT length(group_concat(kwh)) FROM readings":                          int64(401),
		"SELECT length(json_group_array(kwh)) FROM readings":                      int64(407),
		"SELECT length(replace(kwh, 'a', 'xyz')) FROM readings LIMIT 1":           int64(400),
		"SELECT length(hex(kwh) || quote(kwh)) FROM readings LIMIT 1":             int64(602),
		"SELECT length(strftime(kwh || kwh, 0)) FROM readings LIMIT 1":            int64(400),
		"SELECT count(*) FROM (SELECT DISTINCT kwh, kwh || 1 FROM readings)":      int64(1),
		"SELECT sum(kwh LIKE 'AB%') + sum(kwh GLOB 'AB*') FROM readings":          int64(2),
		"SELECT date('2018-10-29', ('+' || max(1, 2)) || ' days') || date('now')": nil,
		"SELECT date('2018-10-29', ('+' || max(1, 2)) || ' days') || time(0.5)":   "2018-10-3100:00:00",
		"SELECT 'a%' LIKE 'a!%' ESCAPE '!'":                                       int64(1),
		"SELECT trim('xax', 'x') || instr(123, 3) || rtrim(' b ')":                "a3 b",
		"SELECT coalesce(instr(NULL, 'a'), hex(unhex('0a-0b', '-')))":             "0A0B",
	} {
		if got, _, err := spend(mustOpen(t, sql), plenty, long[:200], long[:200]); err != nil || !reflect.DeepEqual(got, []driver.Value{want}) {
			t.Errorf("%.70s: got %v, %v; want %v", sql, got, err, want)
		}
	}
}

// Each of these takes few of SQLite's own steps.
func TestCostlyStepsAreCharged(t *testing.T) {
	const wide = "printf('%.*c', 30000, 'a')"
	for _, sql := range []string{
		"SELECT trim(" + wide + ", printf('%.*c', 30000, 'b') || 'a')",
		"SELECT instr(" + wide + ", printf('%.*c', 15000, 'a') || 'b')",
		"SELECT " + wide + " LIKE '%' || printf('%.*c', 250, 'a') || 'b'",
		"SELECT " + wide + " REGEXP '[a-z]{400}b'",
		`SELECT 'a' REGEXP '(?i)[B-\x{1e942}]'`,
		endless + "SELECT sum(length(" + wide + " || i)) FROM (SELECT i FROM n LIMIT 200)",
		endless + "SELECT sum(sqrt(i) + sin(i) + ln(i)) FROM (SELECT i FROM n LIMIT 2500)",
		endless + "SELECT max(DateTime(i" + strings.Repeat(", 'localtime', 'UTC'", 45) + ")) FROM (SELECT i FROM n LIMIT 200)",
		endless + "SELECT max(length(strftime('" + strings.Repeat("%J", 10) + "', i))) FROM (SELECT i FROM n LIMIT 5000)",
		endless + "SELECT max(printf('" + strings.Repeat("%.0f", 50) + "', i)) FROM (SELECT i FROM n LIMIT 1000)",
		"SELECT " + strings.Repeat("json_valid(a), ", 100) + "1 FROM (SELECT printf('%.*c', 30000, ' ') AS a LIMIT 1)",
	} {
		if _, _, err := spend(mustOpen(t, sql), Allowance{Time: time.Minute, Steps: 200_000}); !errors.Is(err, ErrSteps) {
			t.Errorf("%s: got %v, want the steps to run out", sql, err)
		}
	}
}

func TestTheChargeIsTheSameAfterAnyOtherDevice(t *testing.T) {
	random := rand.New(rand.NewPCG(4, 12))
	device := func() (kwh []driver.Value) {
		for range 1 + random.IntN(60) {
			kwh = append(kwh, []driver.Value{random.Int64N(40), strings.Repeat("a", random.IntN(1<<random.IntN(11)))}[random.IntN(2)])
		}
		return kwh
	}
	for _, sql := range []string{
		"SELECT count(DISTINCT kwh) FROM readings",
		"SELECT length(group_concat(kwh ORDER BY kwh)) FROM readings",
		"SELECT count(*) FROM readings a JOIN readings b USING (kwh)",
		"SELECT sum(kwh REGEXP '^a+$') + sum(kwh LIKE '%aa') + sum(sqrt(kwh)) FROM readings",
		"SELECT rank() OVER (ORDER BY kwh) FROM readings",
		"SELECT json_group_array(kwh) ->> 0 FROM readings",
	} {
		shared := mustOpen(t, sql)
		for range 15 {
			// The neighbour is cut short at a random point, or not at all.
			_, _, _ = spend(shared, Allowance{Time: time.Minute, Steps: 1 << random.IntN(18)}, device()...)
			kwh := device()
			want, wantLeft, wantErr := spend(mustOpen(t, sql), plenty, kwh...)
			got, left, err := spend(shared, plenty, kwh...)
			if err != nil || wantErr != nil || left != wantLeft || !reflect.DeepEqual(got, want) {
				t.Fatalf("%s: got %.40v with %d steps left, %v; alone, %.40v with %d, %v", sql, got, left, err, want, wantLeft, wantErr)
			}
		}
	}
}

func TestTheClockStopsWhatTheCountLetsThrough(t *testing.T) {
	box := mustOpen(t, endless+"SELECT count(*) FROM n")
	if _, _, err := spend(box, Allowance{Time: 4 * time.Millisecond, Steps: 1e9}); !errors.Is(err, ErrTime) {
		t.Errorf("got %v, want a time-out", err)
	}
}
