package display

import (
	"strings"
	"testing"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
)

func TestAnInvertedChartShowsRelativeErrorsAndFits(t *testing.T) {
	w := &estimate.Window{Start: time.Unix(0, 0), End: time.Unix(6000, 0), Status: estimate.StatusOK, EpochsSampled: 10, Buckets: []estimate.Bucket{
		{Label: "a label that is far too long", Count: 12e6, CountError: 150e3, Fraction: 1, FractionError: 0.12, RelativeError: new(0.0125), Truth: new(int64(12e6))},
		{Label: "none", Truth: new(int64(0))},
	}}
	text := Window(w, &query.Query{Invert: true, Every: protocol.Duration(time.Minute)})
	if !strings.Contains(text, "1.25%") || !strings.Contains(text, "10 of its 100 epochs") {
		t.Errorf("no relative error, or no sample size:\n%s", text)
	}
	for line := range strings.SplitSeq(text, "\n") {
		if columns(line) > Width {
			t.Errorf("too wide: %s", line)
		}
	}
}

func TestAWindowShowsItsNoteOnce(t *testing.T) {
	for _, w := range []estimate.Window{
		{Status: estimate.StatusOK}, {Status: estimate.StatusTooFew},
		{Status: estimate.StatusDegraded}, {Status: estimate.StatusDegraded, EpochsOmitted: 1},
	} {
		w.Note = "the cause"
		if text := Window(&w, &query.Query{Mode: query.Summed}); strings.Count(text, w.Note) != 1 {
			t.Errorf("got\n%s", text)
		}
	}
}
