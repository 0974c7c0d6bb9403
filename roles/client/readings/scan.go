package readings

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"time"

	"privapprox/protocol/query"
	"privapprox/roles/client/internal/sandbox"
)

const (
	maxDeviceRows  = 200_000
	maxDeviceBytes = 16 << 20
	// maxScanBytes must exceed maxDeviceBytes, so that one device always fits.
	maxScanBytes = 64 << 20
	// valueBytes is what a value costs in memory, beside the contents of a text or blob.
	valueBytes = 32
)

var (
	errDeviceTooLarge = fmt.Errorf("the device has more than %d rows or %d MB in this epoch; use a shorter epoch or lookback", maxDeviceRows, maxDeviceBytes>>20)
	errScanTooLarge   = errors.New("too many rows to hold at once")
)

// deviceRows are the rows that one device's SQL can read.
type deviceRows struct {
	tables      []sandbox.Rows // nil if there are none, or too many
	rows, bytes int
}

func (d *deviceRows) tooLarge() bool { return d.rows > maxDeviceRows || d.bytes > maxDeviceBytes }

// A scanner fetches one epoch's rows of the tables and columns that the SQL reads.
type scanner struct {
	db       *database
	tables   []sandbox.Table
	from, to time.Time
	maxBytes int
}

func newScanner(db *database, tables []sandbox.Table, q *query.Query, epoch query.Epoch, scope Scope) scanner {
	from := q.Start(epoch).Add(-time.Duration(q.Lookback))
	if from.Before(scope.Oldest) {
		from = scope.Oldest
	}
	return scanner{db: db, tables: tables, from: from, to: q.End(epoch), maxBytes: maxScanBytes}
}

// scan reads each table once, and groups its rows by device. It returns
// errScanTooLarge if several devices' rows do not fit in memory together.
func (s scanner) scan(ctx context.Context, devices []string) ([]deviceRows, error) {
	found := make([]deviceRows, len(devices))
	byID := make(map[string]*deviceRows, len(devices))
	for i, id := range devices {
		byID[id] = &found[i]
	}
	held := 0
	for t, table := range s.tables {
		sql, args := s.selectRows(table, devices)
		err := s.db.each(ctx, sql, args, func(row []driver.Value) error {
			id, hasID := row[0].(string)
			d := byID[id]
			if !hasID || d == nil || d.tooLarge() {
				return nil
			}
			size := rowBytes(row[1:])
			d.rows, d.bytes, held = d.rows+1, d.bytes+size, held+size
			if d.tooLarge() {
				d.tables, held = nil, held-d.bytes
				return nil
			}
			if held > s.maxBytes && len(devices) > 1 {
				return errScanTooLarge
			}
			if d.tables == nil {
				d.tables = make([]sandbox.Rows, len(s.tables))
			}
			d.tables[t].Count++
			d.tables[t].Values = append(d.tables[t].Values, row[1:]...)
			return nil
		})
		if err != nil {
			return nil, fmt.Errorf("read table %q: %w", table.Name, err)
		}
	}
	return found, nil
}

// selectRows returns a query for the device's ID, then table's columns.
func (s scanner) selectRows(table sandbox.Table, devices []string) (string, []driver.Value) {
	// A time in another form would compare wrongly, and land in the wrong epoch.
	where := "time >= ?1 AND time < ?2 AND time GLOB '????-??-??T*Z'"
	args := []driver.Value{bound(s.from), bound(s.to)}
	owner := deviceAsText
	if !hasColumn(s.db.table(table.Name), deviceColumn) {
		// Only a one-device client sees such a table.
		owner, args = "?3", append(args, devices[0])
	} else if len(devices) == 1 {
		where, args = where+" AND "+deviceAsText+" = ?3", append(args, devices[0])
	}
	columns := []string{owner}
	for _, column := range table.Columns {
		// A huge value is not fetched: a stand-in that is just too long fails its
		// own device alone. Being an expression, this also has no declared type, so
		// the driver does not convert timestamps and booleans.
		columns = append(columns, fmt.Sprintf(
			"CASE WHEN typeof(%[1]s) IN ('text', 'blob') AND octet_length(%[1]s) > %[2]d THEN zeroblob(%[2]d + 1) ELSE %[1]s END",
			sandbox.Quote(column.Name), sandbox.MaxRowBytes))
	}
	return "SELECT " + strings.Join(columns, ", ") + " FROM " + s.db.from(table.Name, s.from, s.to) + " WHERE " + where + " ORDER BY time", args
}

func rowBytes(row []driver.Value) int {
	size := valueBytes * len(row)
	for _, value := range row {
		switch value := value.(type) {
		case string:
			size += len(value)
		case []byte:
			size += len(value)
		}
	}
	return size
}
