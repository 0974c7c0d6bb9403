package timestamp

import (
	"database/sql/driver"
	"strings"
	"testing"
	"time"
)

func TestParse(t *testing.T) {
	zone, err := Zone("Europe/Brussels")
	if err != nil {
		t.Fatal(err)
	}
	for want, values := range map[string][]driver.Value{
		"2018-10-29T13:30:00Z": {
			"2018-10-29T13:30:00Z", "2018-10-29 14:30", "2018/10/29 14:30:00", "2018-10-29T19:00:00+05:30", "2018-10-29 08:30:00 -0500 EST",
			"20181029T133000Z", "20181029143000", "29.10.2018 14:30", "10/29/2018 2:30:00 PM", "Mon, 29 Oct 2018 13:30:00 GMT", "Oct 29, 2018 2:30 pm",
			int64(1540819800), 1540819800e3, "1540819800000000", []byte("1540819800000000000"),
		},
		"2018-10-29T13:30:00.25Z": {1540819800.25, "1540819800250", "2018-10-29 14:30:00,25"},
		"2018-10-29T23:00:00Z":    {"2018-10-30", "2018-10-29 24:00", "2018-10-30 12:00 AM"},
		"2018-10-28T00:30:00Z":    {"2018-10-28 02:30"},
	} {
		for _, value := range values {
			if got, err := Parse(value, zone); err != nil || got.Format(time.RFC3339Nano) != want {
				t.Errorf("%v: got %v, %v; want %s", value, got, err, want)
			}
		}
	}
	for value, want := range map[driver.Value]string{
		nil: "missing", int64(43402): "not a time", "2018-02-30": "not a time", "2018-10-29 25:00": "not a time",
		"2018-10-29 10:00 IST": "not a time", "01/02/2018": "unclear", "2018-03-25 02:30": "skipped",
	} {
		if got, err := Parse(value, zone); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, %v; want %q", value, got, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("2018-10-29T19:00:00.5+05:30")
	f.Add("Mon, 29 Oct 2018 1:30 pm")
	f.Fuzz(func(t *testing.T, text string) {
		got, err := Parse(text, nil)
		if want, strict := time.Parse(time.RFC3339, text); err == nil && strict == nil && !got.Equal(want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}
