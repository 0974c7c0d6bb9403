// Package readings keeps a device's private data, and turns it into the true
// answer to a query by running the query's SQL in a sandbox. It is meant for
// programs outside.
//
// Nothing here is randomized yet: a Truth or an Inspection must not leave the
// client, or reach a log.
package readings

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"time"

	"privapprox/roles/client/internal/sandbox"
	"privapprox/roles/client/internal/timestamp"
)

// TimeLayout is the form of the time column: "2006-01-02T15:04:05.000Z", in UTC.
const TimeLayout = timestamp.Stored

const (
	timeColumn   = "time"
	deviceColumn = "device"
	labelsTable  = "labels"

	deviceAsText = "CAST(" + deviceColumn + " AS TEXT)"
)

// A Source is an SQLite file of readings, in the form that Import writes. Each
// call opens it read-only; it need not exist yet, and another process may write to it.
//
// A table without a time column is not visible to the SQL, and the device column never is.
type Source struct {
	Path string
	// Gateway is set if the file holds many devices' rows. A table without a
	// device column is then not visible: its rows would be told once for each
	// device. A one-device client sees all the rows of such a table.
	Gateway bool
	// Tables, if there are any, describe a file in another program's form.
	Tables []Mapping
	// DefaultLabels give the group of a device that the table "labels" does not list.
	DefaultLabels map[string]string
}

// Devices returns the sorted, distinct IDs of the devices that have a row at or
// after since in one of tables ("*" stands for all). A zero since takes every row.
// It returns as soon as ctx ends, even if the file is locked.
func (s Source) Devices(ctx context.Context, tables []string, since time.Time) ([]string, error) {
	tables = slices.Clone(tables)
	return promptly(ctx, func() ([]string, error) { return s.devices(ctx, tables, since) })
}

func (s Source) devices(ctx context.Context, tables []string, since time.Time) ([]string, error) {
	db, err := s.open(ctx)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer db.close()
	found := map[string]bool{}
	for _, table := range db.tables {
		if !lists(tables, "*", table.Name) || !hasColumn(table, timeColumn) || !hasColumn(table, deviceColumn) {
			continue
		}
		sql := "SELECT DISTINCT " + deviceAsText + " FROM " + db.from(table.Name, since, time.Time{}) + " WHERE device IS NOT NULL"
		var args []driver.Value
		if !since.IsZero() {
			sql, args = sql+" AND time >= ?", []driver.Value{bound(since)}
		}
		err := db.each(ctx, sql, args, func(row []driver.Value) error {
			found[asText(row[0])] = true
			return nil
		})
		if err != nil {
			return nil, fmt.Errorf("list the devices in %s: %w", s.Path, err)
		}
	}
	return slices.Sorted(maps.Keys(found)), nil
}

// Labels returns each device's value of one label, from the table "labels",
// which has a device column and a column for each label. The result is empty if
// the file, the table or the column is absent. A device's last row counts.
// It returns as soon as ctx ends, even if the file is locked.
func (s Source) Labels(ctx context.Context, name string) (map[string]string, error) {
	return promptly(ctx, func() (map[string]string, error) { return s.labels(ctx, name) })
}

func (s Source) labels(ctx context.Context, name string) (map[string]string, error) {
	labels := map[string]string{}
	db, err := s.openPartial(ctx, true) // which other tables exist must not matter
	if errors.Is(err, fs.ErrNotExist) {
		return labels, nil
	} else if err != nil {
		return nil, err
	}
	defer db.close()
	if table := db.table(labelsTable); !hasColumn(table, deviceColumn) || !hasColumn(table, name) {
		return labels, nil
	}
	sql := "SELECT " + deviceAsText + ", CAST(" + sandbox.Quote(name) + " AS TEXT) FROM " + labelsTable + " WHERE device IS NOT NULL"
	err = db.each(ctx, sql, nil, func(row []driver.Value) error {
		if row[1] == nil {
			delete(labels, asText(row[0]))
		} else {
			labels[asText(row[0])] = asText(row[1])
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read the labels in %s: %w", s.Path, err)
	}
	return labels, nil
}

// bound writes t for comparison with the time column. Rounding up to a whole
// millisecond keeps both "at or after t" and "before t" exact.
func bound(t time.Time) string {
	t = t.UTC().Add(time.Millisecond - 1)
	if t.Year() > 9999 {
		// Five digits would sort among the earlier years.
		return "9999-99"
	}
	return t.Format(TimeLayout)
}
