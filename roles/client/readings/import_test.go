package readings

import (
	"database/sql/driver"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"privapprox/protocol/query"
)

func TestImportStoresValuesAsTheyAre(t *testing.T) {
	s := gateway(t, "\uFEFFDevice,Time,\"a`\"\" b\",n,f,id,empty\r\n007,2018-10-29T14:00:00+02:00,x,-2,.5,0012,\r\n")
	q := hourly(t, "SELECT * FROM readings")
	in, err := s.Inspect(t.Context(), q, q.EpochAt(noon), everything, "007")
	want := []InspectedTable{{
		Name:    "readings",
		Columns: []string{"time", "a`\" b", "n", "f", "id", "empty"},
		Rows:    [][]driver.Value{{"2018-10-29T12:00:00.000Z", "x", int64(-2), 0.5, "0012", nil}},
	}}
	if err != nil || !reflect.DeepEqual(in.Tables, want) {
		t.Errorf("got %#v, %v", in.Tables, err)
	}
}

func TestFailedImportAddsNothing(t *testing.T) {
	s := atNoon(t, "a,1")
	const start = "time,device,kwh\n2018-10-29T12:00:00Z,new,1\n"
	for csv, want := range map[string]string{
		"":                                "in.csv: it is empty",
		"tme,device,kwh\n":                `in.csv:1: there is no time column "time"; did you mean "tme"? The columns are: tme, device, kwh`,
		"time,kwh\n":                      "needs a device",
		start + "yesterday,a,1":           `in.csv:3: "yesterday" is not a time`,
		start + "2018-10-29T12:00:00Z,a":  "in.csv:3: the header has 3 cells, but this row has 2",
		start + "2018-10-29T12:00:00Z,,1": "in.csv:3: the device is empty",
		start + "2018-10-29,\"a,1\n":      "in.csv:3: a quote opens and never closes",
		start + "2018-10-29,é,1\n2018-10-29,\xe9,1": "in.csv:4: the file is partly UTF-8",
		start + "01/02/2018,a,1":                    "in.csv:3: the date in \"01/02/2018\" can be read in more than one way, and no row settles it; give --date-order dmy or --date-order mdy",
		start + "13/02/2018,a,1\n02/13/2018,a,1":    "in.csv:4: \"02/13/2018\" has another date order",
		start + "2018-10-29,a,\"1,234\"":            "give --decimal",
		start + strings.Repeat("x", 2<<20):          "in.csv:3: the row is longer than 1048576 bytes",
		start + strings.Repeat(",", 2000):           "in.csv:3: the row has more than 1000 columns",
		"2018-10-29,a,1\n2018-10-30,a,1\n":          "no row names the columns",
		"\x1f\x8b\x08\x00":                          "gzip data is damaged",
	} {
		_, err := Import(t.Context(), strings.NewReader(csv), s.Path, ImportOptions{Name: "in.csv"})
		expectInvalid(t, csv[:min(len(csv), 120)], err, want)
	}
	if devices, err := s.Devices(t.Context(), []string{"*"}, time.Time{}); err != nil || !slices.Equal(devices, []string{"a"}) {
		t.Errorf("got %v, %v", devices, err)
	}
}

func TestReferenceFigures(t *testing.T) {
	const shared = "../../../../shared"
	for _, c := range []struct {
		data, device, time, query string
		want                      string // rows, devices, bucket counts
	}{
		{"meters_537.csv", "household", "time", "meters.toml", "51552 537 [25344 9827 5832 3615 2134 1437 3363]"},
		{"taxi_2013_01.csv", "taxi", "pickup", "taxi.toml", "14777 8630 [3363 4911 2509 1250 639 421 255 168 172 164 590]"},
		{"taxi_2013_01.csv", "taxi", "pickup", "taxi-vendor.toml", "14777 8630 [7268 7174]"},
	} {
		t.Run(c.query, func(t *testing.T) {
			data, err := os.Open(filepath.Join(shared, "data", c.data))
			if err != nil {
				t.Skipf("the real data is absent: %v", err)
			}
			defer data.Close()
			file, err := os.ReadFile(filepath.Join(shared, "queries", c.query))
			if err != nil {
				t.Fatal(err)
			}
			q, err := query.Parse(c.query, file)
			if err != nil {
				t.Fatal(err)
			}
			s := Source{Path: filepath.Join(t.TempDir(), "readings.db"), Gateway: true}
			report, err := Import(t.Context(), data, s.Path, ImportOptions{DeviceColumn: c.device, TimeColumns: []string{c.time}})
			if err != nil {
				t.Fatal(err)
			}
			devices, err := s.Devices(t.Context(), []string{"readings"}, time.Time{})
			if err != nil {
				t.Fatal(err)
			}
			counts := make([]int, len(q.Buckets))
			for epoch := q.EpochAt(report.First); epoch <= q.EpochAt(report.Last); epoch++ {
				for _, truth := range s.Evaluate(t.Context(), q, epoch, everything, devices).Truths {
					for _, bucket := range truth.Buckets() {
						counts[bucket]++
					}
				}
			}
			if got := fmt.Sprint(report.Rows, len(devices), counts); got != c.want {
				t.Errorf("got %s, want %s", got, c.want)
			}
		})
	}
}
