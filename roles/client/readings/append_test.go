package readings

import (
	"database/sql/driver"
	"errors"
	"math"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/query"
)

func TestAppendedReadingsReachTheSQL(t *testing.T) {
	source, noon := Source{Path: filepath.Join(t.TempDir(), "readings.db")}, time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC)
	for _, r := range []Reading{
		{Time: noon, Numbers: map[string]float64{"kwh": 1.5e-7}, Texts: map[string]string{"mode": `on, "eco"`}},
		{Time: noon.Add(time.Minute), Numbers: map[string]float64{"kwh": 2.5}},
	} {
		if err := Append(t.Context(), source.Path, r); err != nil {
			t.Fatal(err)
		}
	}
	for _, r := range []Reading{{}, {Time: noon, Numbers: map[string]float64{"kwh": math.NaN()}}, {Time: noon, Numbers: map[string]float64{"kwh": 1, "KWH": 2}}} {
		if err := Append(t.Context(), source.Path, r); !errors.Is(err, protocol.ErrInvalid) {
			t.Errorf("appending %v: %v, want it refused", r, err)
		}
	}
	q, err := query.Parse("q.toml", []byte("name = 'n'\nsql = 'SELECT kwh, mode FROM readings'\nevery = '1h'\nbuckets = ['=a']"))
	if err != nil {
		t.Fatal(err)
	}
	in, err := source.Inspect(t.Context(), q, q.EpochAt(noon), Scope{Tables: []string{"*"}}, "")
	if want := [][]driver.Value{{1.5e-7, `on, "eco"`}, {2.5, nil}}; err != nil || !reflect.DeepEqual(in.Tables[0].Rows, want) {
		t.Errorf("the SQL sees %v (%v), want %v", in.Tables, err, want)
	}
}
