package importer

import (
	"context"
	"database/sql/driver"
	"errors"
	"maps"
	"math"
	"slices"
	"time"

	"privapprox/protocol"
	"privapprox/roles/client/internal/intake/table"
)

// Reading is readings.Reading.
type Reading struct {
	Time    time.Time
	Device  string
	Numbers map[string]float64
	Texts   map[string]string
}

// Append is readings.Append.
func Append(ctx context.Context, dbPath string, r Reading) (err error) {
	if r.Time.IsZero() {
		return protocol.Invalidf("the reading has no time; set its Time")
	}
	values := make(map[string]driver.Value)
	for name, text := range r.Texts {
		values[name] = text
	}
	for name, number := range r.Numbers {
		if math.IsNaN(number) || math.IsInf(number, 0) {
			return protocol.Invalidf("the reading's %s is %g; leave out a value that is missing", name, number)
		}
		values[name] = number
	}
	db, err := table.Open(ctx, dbPath)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	w, err := db.Begin("readings", table.Shape{Time: true, Device: r.Device != ""})
	if err != nil {
		return err
	}
	defer w.Rollback()
	var row []driver.Value
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if column, err := w.Column(name); err != nil {
			return err
		} else if column != len(row) {
			return protocol.Invalidf("the reading has two columns named %q, in different letter case", name)
		}
		row = append(row, values[name])
	}
	if err := w.Add(r.Time, r.Device, row); err != nil {
		return err
	}
	_, err = w.Commit(false)
	return err
}
