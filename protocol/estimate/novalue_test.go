package estimate

import (
	"strings"
	"testing"

	"privapprox/protocol/query"
)

func TestNearlyAllNoValueListsTheCauses(t *testing.T) {
	for _, c := range []struct {
		q               query.Query
		fraction, error float64
		want            string
	}{
		{query.Query{}, 0.93, 0.1, "fits no bucket"},
		{query.Query{Range: []float64{0, 8}}, 1.02, 0.1, "is not a number"},
		{query.Query{Invert: true}, 0.01, 0.05, "fits no bucket"},
		{query.Query{Invert: true}, 0.99, 0.05, ""},
		{query.Query{}, 0.8, 0.05, ""},
		{query.Query{}, 1, 0.6, ""}, // noise alone could give this
	} {
		w := Window{Status: StatusOK, NoValue: &Bucket{Fraction: c.fraction, FractionError: c.error}}
		w.noteNoValue(&c.q)
		if (w.Note == "") != (c.want == "") || !strings.Contains(w.Note, c.want) {
			t.Errorf("%g ± %g has the note %q, want %q", c.fraction, c.error, w.Note, c.want)
		}
	}
}
