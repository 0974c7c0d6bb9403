package readings

import (
	"fmt"
	"math"
	"os"
	"strings"
	"testing"

	"privapprox/protocol/query"
)

// ranged makes a query with the points 0, 1, 2, 3 and 4.
func ranged(t *testing.T, sql string, settings ...string) *query.Query {
	t.Helper()
	const file = "name = 'q'\nevery = '1h'\nsql = %q\nrange = [0, 4]\ngrid = 5\n%s"
	q, err := query.Parse("q.toml", fmt.Appendf(nil, file, sql, strings.Join(settings, "\n")))
	if err != nil {
		t.Fatal(err)
	}
	return q
}

const byKind = "[groups]\nby = 'kind'\nvalues = ['gas', '3']"

func TestOnlyANumberBecomesAPoint(t *testing.T) {
	s := atNoon(t, "a,1")
	for value, want := range map[string]string{
		"2": "[[2]]", "3.0": "[[3]]", "-1": "[[0]]", "99": "[[4]]", "1e999": "[[4]]", "-1e999": "[[0]]",
		"NULL": "[[]]", "1e999 - 1e999": "[[]]", "'2'": "[[]]", "x'02'": "[[]]", "2 WHERE false": "[[]]",
	} {
		expect(t, s, ranged(t, "SELECT "+value), everything, "a", want)
	}
	q := ranged(t, "SELECT 1.25")
	if o := s.Evaluate(t.Context(), q, 0, everything, []string{"a"}); strings.Contains(fmt.Sprintf("%v %+v", o, *o.Numbers[0]), "1.25") {
		t.Error("a number prints")
	}
	if o := s.Evaluate(t.Context(), q.WithGrid(0), 0, everything, []string{"a"}); o.Err == nil {
		t.Error("a range without a grid is evaluated")
	}
}

// Six standard deviations give a false alarm in 10⁸ runs.
func TestDevicesThatShareAResultRoundItApart(t *testing.T) {
	const n = 4000
	devices := make([]string, n)
	for i := range devices {
		devices[i] = fmt.Sprint("absent-", i)
	}
	s, q := atNoon(t, "a,1"), ranged(t, "SELECT 1.25")
	var runs [2]string
	for run := range runs {
		o := s.Evaluate(t.Context(), q, q.EpochAt(noon), everything, devices)
		var counts [5]float64
		for _, truth := range o.Truths {
			counts[truth.Buckets()[0]]++
		}
		if counts[1]+counts[2] != n || math.Abs(counts[2]-0.25*n) > 6*math.Sqrt(0.25*0.75*n) {
			t.Errorf("1.25 became %v", counts)
		}
		runs[run] = summary(o)
	}
	if runs[0] == runs[1] {
		t.Error("two evaluations drew the same")
	}
}

func TestAGroupComesFromAColumnOrElseALabel(t *testing.T) {
	const at = "\n2018-10-29T12:00:00Z,"
	s := gateway(t, "time,device,kwh,kind"+at+"a,1,gas"+at+"b,1,3"+at+"c,1,oil"+at+"d,1,"+at+"e,,gas"+at+"f,1,3.0")
	importLabels(t, s, "device,kind\na,3\nb,gas\nidle,gas")
	for _, mode := range []string{"", summedMode} {
		check := func(q *query.Query, devices, want string) { t.Helper(); expect(t, s, q, everything, devices, want) }
		check(ranged(t, "SELECT kwh, 0, KIND FROM readings", mode, byKind), "a b c d e f", "[[1] [6] [11] [11] [] [6]]")
		check(hourly(t, "SELECT kwh, kind FROM readings", mode, byKind), "a b c d e f", "[[1] [4] [7] [7] [] [4]]")
		// The last two have no rows, so they share a result, but not a label.
		check(ranged(t, "SELECT total(kwh) FROM readings", mode, byKind), "a b c idle absent", "[[6] [1] [11] [0] [10]]")
	}
	s.DefaultLabels = map[string]string{"Kind": "gas"}
	expect(t, s, ranged(t, "SELECT kwh FROM readings", byKind), everything, "a c", "[[6] [1]]")
	importLabels(t, s, "device,kind\nc,3.0\nd,1.5")
	expect(t, s, ranged(t, "SELECT kwh FROM readings", byKind), everything, "c", "[[6]]")
	// A policy that lists no label allows this query, so it must not fall back on one.
	expect(t, s, ranged(t, "SELECT kwh, NULL AS kind FROM readings", byKind), everything, "a c", "[[11] [11]]")
	if err := CheckQuery(ranged(t, "SELECT kind, kwh FROM readings", byKind)); err == nil {
		t.Error("the group may stand where the value belongs")
	}
}

func TestAGatewayThatCannotReadItsLabelsReachesNoDevice(t *testing.T) {
	s := atNoon(t, "a,1", "b,1")
	importLabels(t, s, "device,kind\na,gas")
	data, err := os.ReadFile(s.Path)
	if err != nil {
		t.Fatal(err)
	}
	const pageSize = 4096
	clear(data[len(data)-pageSize:]) // the table that was made last
	if err := os.WriteFile(s.Path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	expect(t, s, ranged(t, "SELECT kwh FROM readings"), everything, "a b", "[[1] [1]]")
	expect(t, s, ranged(t, "SELECT kwh FROM readings", byKind), everything, "a b", "[[] []] failed 0, timed out 0, unreached 2, error true")
}
