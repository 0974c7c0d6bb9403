package query

import (
	"testing"
	"time"
)

func TestEpochs(t *testing.T) {
	q := mustParse(t, minimal+"window = '2h'\nslide = '1h'")
	for text, want := range map[string]Epoch{
		"1970-01-01T00:00:00Z": 0, "1970-01-01T00:29:59.999999999Z": 0, "1970-01-01T01:30:00+01:00": 1,
		"1969-12-31T23:59:59.999999999Z": -1, "1969-12-31T23:30:00Z": -1, "1969-12-31T23:29:59Z": -2,
		"2370-01-01T00:00:00Z": 146097 * 48, // 400 years, past what int64 nanoseconds hold
	} {
		at, err := time.Parse(time.RFC3339, text)
		if err != nil {
			t.Fatal(err)
		}
		e := q.EpochAt(at)
		if e != want || at.Before(q.Start(e)) || !at.Before(q.End(e)) || q.Start(e).Location() != time.UTC {
			t.Errorf("%s is in epoch %d, from %v to %v; want %d", text, e, q.Start(e), q.End(e), want)
		}
	}
	if q.EpochsPerDay() != 48 || q.WindowEpochs() != 4 || q.SlideEpochs() != 2 {
		t.Errorf("got %v a day, %d a window, %d a slide", q.EpochsPerDay(), q.WindowEpochs(), q.SlideEpochs())
	}
}
