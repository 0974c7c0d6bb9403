package readings

import (
	"bytes"
	"compress/gzip"
	"database/sql"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"privapprox/protocol"
	"privapprox/protocol/query"
)

func mustImport(t *testing.T, input string, opts ImportOptions) (path string, report *ImportReport) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "readings.db")
	report, err := Import(t.Context(), strings.NewReader(input), path, opts)
	if err != nil {
		t.Fatal(err)
	}
	return path, report
}

func selectRow(t *testing.T, path, statement string, into ...any) {
	t.Helper()
	db, err := sql.Open("sqlite3", path)
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	if err := db.QueryRowContext(t.Context(), statement).Scan(into...); err != nil {
		t.Fatal(err)
	}
}

func sharedFile(t *testing.T, name string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join("../../../../shared", name))
	if err != nil {
		t.Skipf("the real data is absent: %v", err)
	}
	return string(data)
}

func asUTF16(text string, order unicode.Endianness, mark unicode.BOMPolicy) string {
	encoded, _ := unicode.UTF16(order, mark).NewEncoder().String(text)
	return encoded
}

func TestImportForms(t *testing.T) {
	const plain = "time,v\n2018-10-29T12:00:00Z,1.5\n"
	var zipped bytes.Buffer
	writer := gzip.NewWriter(&zipped)
	fmt.Fprint(writer, plain)
	writer.Close()
	for name, c := range map[string]struct{ input, want string }{
		"gzip":           {zipped.String(), "1.5"},
		"unmarked utf16": {asUTF16(plain, unicode.BigEndian, unicode.IgnoreBOM), "1.5"},
		"cr":             {strings.ReplaceAll(plain, "\n", "\r"), "1.5"},
		"title":          {"Meter 7\nDate;2020-01-01\n\nTIME;V\n;kWh\n29.10.2018 12:00;1.234,5\n# end\n", "1234.5"},
		"settled later":  {"time\tv\n10/11/2018\t1,234\n29/10/2018 12:00\t0,5\n", "1.234 0.5"},
		"identifier":     {"time,v\n1540814400,12\n1540814400,007\n", "'12' '007'"},
		"missing":        {"time,v\n1540814400,NA\n1540814400, \"2\" \n1540814400,off", "NULL 2 'off'"},
		"late code page": {"time,v\n" + strings.Repeat(" \n", 600_000) + "1540814400,\xe9\n", "'é'"},
		"json array":     {"[\n{\"ts\":1540814400000},{\"ts\":1540814400000,\"V\":\"1.5\"}]", "NULL 1.5"},
		"line protocol":  {"power,room=a v=3i 1540814400000000000\n", "3"},
		"taken names":    {"time,v,V,Time,\n2018-10-29 12:00,1,2,3,4\n", "1"},
	} {
		t.Run(name, func(t *testing.T) {
			path, report := mustImport(t, c.input, ImportOptions{})
			var values, first string
			selectRow(t, path, `SELECT group_concat(quote(v), ' ' ORDER BY rowid), min(time) FROM readings`, &values, &first)
			if values != c.want || first != "2018-10-29T12:00:00.000Z" {
				t.Errorf("got %s from %s, want %s; %+v", values, first, c.want, report)
			}
		})
	}
}

func TestImportRepeatedHour(t *testing.T) {
	for rows, want := range map[string]string{
		"a,02:10 b,02:20 a,02:50 b,02:40 a,02:05 b,02:15": "00:10 00:20 00:50 00:40 01:05 01:15",
		"a,02:00 a,02:00 a,02:30 a,02:30":                 "00:00 01:00 00:30 01:30",
		"a,03:00 a,02:00 a,02:00 a,01:00":                 "02:00 01:00 00:00 23:00",
	} {
		input := "device,time\n" + strings.NewReplacer(" ", "\n", ",", ",2021-10-31 ").Replace(rows)
		path, _ := mustImport(t, input, ImportOptions{Timezone: "Europe/Brussels"})
		var got string
		if selectRow(t, path, `SELECT group_concat(substr(time, 12, 5), ' ' ORDER BY rowid) FROM readings`, &got); got != want {
			t.Errorf("%s: got %s, want %s", rows, got, want)
		}
	}
}

func TestImportReportsEachSkippedRow(t *testing.T) {
	var bad []string
	_, report := mustImport(t, "time,v\n2021-03-28 01:30,1\n2021-03-28 02:30,2\nsoon,3\n", ImportOptions{
		Timezone: "Europe/Brussels", SkipBadRow: func(err error) { bad = append(bad, err.Error()[:7]) },
	})
	if got := fmt.Sprint(report.Rows, report.Skipped, bad); got != "1 2 [input:3 input:4]" {
		t.Errorf("got %s", got)
	}
}

func TestImportExports(t *testing.T) {
	for _, c := range []struct {
		file, column        string
		opts                ImportOptions
		rows, times, values int64
		sum                 float64
	}{
		{"household_power.txt", "Global_active_power", ImportOptions{}, 2000, 2000, 1998, 2318.184},
		{"no2_wide.csv", "waag_1184527", ImportOptions{}, 500, 500, 338, 8023.757},
		{"airbox_three_header_rows.csv", "AB46_NO2", ImportOptions{DateOrder: "dmy"}, 500, 500, 478, 16416.062},
		{"thingspeak_feed.csv", "field3", ImportOptions{}, 500, 500, 500, 15619.58},
		{"fluvius_quarter_hours.csv", "Volume", ImportOptions{TimeColumns: []string{"Van datum", "Van tijdstip"}, Timezone: "Europe/Brussels"}, 3848, 1924, 1282, 18.192},
		{"sma_inverter.csv", "GridMs.TotW (Avg)", ImportOptions{}, 400, 400, 249, 672211},
	} {
		t.Run(c.file, func(t *testing.T) {
			input := sharedFile(t, "data/exports/"+c.file)
			path, _ := mustImport(t, input, c.opts)
			if again, err := Import(t.Context(), strings.NewReader(input), path, c.opts); err != nil || again.Repeated != c.rows {
				t.Fatalf("the second import: %+v, %v", again, err)
			}
			var rows, times, values int64
			var sum float64
			selectRow(t, path, fmt.Sprintf("SELECT count(*), count(DISTINCT time), count(`%s`), sum(`%[1]s`) FROM readings", c.column), &rows, &times, &values, &sum)
			if rows != c.rows || times != c.times || values != c.values || math.Abs(sum-c.sum) > 0.0005 {
				t.Errorf("got %d rows at %d times, and %d values that sum to %f", rows, times, values, sum)
			}
		})
	}
}

func TestMetersGiveOneTruthInEveryForm(t *testing.T) {
	plain := sharedFile(t, "data/meters_537.csv")
	q, err := query.Parse("meters.toml", []byte(sharedFile(t, "queries/meters.toml")))
	if err != nil {
		t.Fatal(err)
	}
	var european, lines strings.Builder
	european.WriteString("\uFEFFHousehold;Time;kWh\r\n")
	for _, line := range strings.Fields(plain)[1:] {
		cells := strings.Split(line, ",")
		at := cells[1]
		fmt.Fprintf(&european, "%s;%s.%s.%s %s;%s\r\n", cells[0], at[8:10], at[5:7], at[:4], at[11:16], strings.Replace(cells[2], ".", ",", 1))
		fmt.Fprintf(&lines, `{"household":%q,"time":%q,"kwh":%s}`+"\n", cells[0], at, cells[2])
	}
	for name, input := range map[string]string{"european": european.String(), "utf-16": asUTF16(plain, unicode.LittleEndian, unicode.UseBOM), "json": lines.String()} {
		t.Run(name, func(t *testing.T) {
			path, report := mustImport(t, input, ImportOptions{DeviceColumn: "household"})
			s, counts := Source{Path: path, Gateway: true}, make([]int, len(q.Buckets))
			devices, err := s.Devices(t.Context(), []string{"readings"}, report.First)
			if err != nil {
				t.Fatal(err)
			}
			for epoch := q.EpochAt(report.First); epoch <= q.EpochAt(report.Last); epoch++ {
				for _, truth := range s.Evaluate(t.Context(), q, epoch, everything, devices).Truths {
					for _, bucket := range truth.Buckets() {
						counts[bucket]++
					}
				}
			}
			if got := fmt.Sprint(counts); got != "[25344 9827 5832 3615 2134 1437 3363]" {
				t.Errorf("got %s", got)
			}
		})
	}
}

func FuzzImport(f *testing.F) {
	f.Add("kwh,device,time\n1.5,a,2018-10-29T12:00:00Z\n\"x\ny\",b,2018-10-28 02:00:00\n")
	f.Add("sep=;\r\ntitle\r\n;a;a\r\nDD.MM.YYYY;[W];\r\n01.02.2020;1.234,5;=\"07\"\r\n")
	f.Add("\xff\xfet\x00s\x00")
	f.Add(`[{"time":1540814400,"a":{"b":"1"}}]`)
	f.Add("m,a=b v=1 1540814400\n")
	f.Fuzz(func(t *testing.T, input string) {
		path := filepath.Join(t.TempDir(), "readings.db")
		report, err := Import(t.Context(), strings.NewReader(input), path, ImportOptions{Timezone: "Europe/Brussels"})
		if _, absent := os.Stat(path); err != nil && (absent == nil || !errors.Is(err, protocol.ErrInvalid)) {
			t.Fatalf("a failure must be invalid input, and leave no file: %v", err)
		}
		if err == nil && (report.Added != report.Rows || len(report.Types) != len(report.Columns)) {
			t.Fatalf("%+v", report)
		}
	})
}
