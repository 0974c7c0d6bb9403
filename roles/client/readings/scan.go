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
)

var (
	errDeviceTooLarge = fmt.Errorf("the device has more than %d rows or %d MB in this epoch; "+
		"use a shorter epoch or lookback", maxDeviceRows, maxDeviceBytes>>20)
	errRowTooLarge = fmt.Errorf("a row of the device is longer than %d kB", sandbox.MaxRowBytes>>10)
)

// A tally is the size of one device's rows.
type tally struct {
	rows, bytes int
	steps       int64
	// excess is the limit that they passed. The rest of them are not kept.
	excess error
}

func (t *tally) add(row []byte, whole bool, allowance sandbox.Allowance) {
	t.rows++
	t.bytes += len(row)
	t.steps += sandbox.Rows{Count: 1, Packed: row}.Steps()
	switch {
	case !whole:
		t.excess = errRowTooLarge
	case t.rows > maxDeviceRows || t.bytes > maxDeviceBytes:
		t.excess = errDeviceTooLarge
	case allowance.Steps > 0 && t.steps > allowance.Steps:
		t.excess = sandbox.ErrSteps
	}
}

// deviceRows are the rows that one device's SQL can read.
type deviceRows struct {
	tally
	tables []sandbox.Rows
}

// A scan holds an epoch's rows, with one list in its spool for each device and table.
type scan struct {
	spool
	tallies []tally
	tables  []sandbox.Rows
	// unsorted holds the width of each table whose rows start with their time and are in no order.
	unsorted map[int]int
	// problem is why some devices' rows could not be read.
	problem error
}

// nextDevice returns the next device's rows, which are valid until the call after.
func (s *scan) nextDevice() (deviceRows, error) {
	d := deviceRows{s.tallies[0], s.tables}
	s.tallies = s.tallies[1:]
	for i := range d.tables {
		if err := s.next(&d.tables[i]); err != nil {
			return d, err
		}
		if width, ok := s.unsorted[i]; ok && d.excess == nil {
			d.tables[i] = d.tables[i].Sorted(width)
		}
	}
	return d, nil
}

// A scanner fetches one epoch's rows of the tables and columns that the SQL reads.
type scanner struct {
	db       *database
	tables   []sandbox.Table
	from, to time.Time
	maxBytes int
	sieve    *sieve // nil unless a mapping has failed on a row
}

func newScanner(db *database, tables []sandbox.Table, q *query.Query, epoch query.Epoch, scope Scope) scanner {
	from := q.Start(epoch).Add(-time.Duration(q.Lookback))
	if from.Before(scope.Oldest) {
		from = scope.Oldest
	}
	return scanner{db: db, tables: tables, from: from, to: q.End(epoch), maxBytes: maxHeldBytes}
}

// scan reads each table once, and groups its rows by device. The caller closes the result.
func (s scanner) scan(ctx context.Context, devices []string, allowance sandbox.Allowance) (*scan, error) {
	found, err := s.scanOnce(ctx, devices, allowance)
	if errors.Is(err, sandbox.ErrRow) {
		return s.scanSieved(ctx, devices, allowance, err)
	}
	return found, err
}

func (s scanner) scanOnce(ctx context.Context, devices []string, allowance sandbox.Allowance) (*scan, error) {
	found := &scan{
		unsorted: map[int]int{},
		spool:    spool{lists: make([]sandbox.Rows, len(devices)*len(s.tables)), maxBytes: s.maxBytes},
		tallies:  make([]tally, len(devices)),
		tables:   make([]sandbox.Rows, len(s.tables)),
	}
	byID := make(map[string]int, len(devices))
	for i, id := range devices {
		byID[id] = i
	}
	for t, table := range s.tables {
		if s.db.table(table.Name).Name == "" {
			continue // a summed query reads it as empty
		}
		sql, keyed, err := s.statement(ctx, table, devices)
		if keyed {
			found.unsorted[t] = len(table.Columns)
		}
		if err == nil {
			err = s.fetch(ctx, sql, func(id, row []byte, whole bool) error {
				device, wanted := byID[string(id)]
				if !wanted || found.tallies[device].excess != nil {
					return nil
				}
				values := row
				if keyed {
					values = sandbox.WithoutKey(row)
				}
				found.tallies[device].add(values, whole, allowance)
				return found.add(device*len(s.tables)+t, row)
			})
		}
		if err != nil {
			found.close()
			return nil, fmt.Errorf("read table %q: %w", table.Name, err)
		}
	}
	return found, nil
}

func (s scanner) fetch(ctx context.Context, sql string, visit func(id, row []byte, whole bool) error) error {
	stmt, err := s.db.prepare(sql)
	if err != nil {
		return err
	}
	defer stmt.Close()
	return sandbox.Fetch(ctx, stmt, visit)
}

// statement returns a query for table's rows, in time order if an index gives that.
// Otherwise they are keyed by time, since SQLite would sort them in a temporary file, in clear.
func (s scanner) statement(ctx context.Context, table sandbox.Table, devices []string) (sql string, keyed bool, err error) {
	sql = s.selectRows(table, devices, false) + " ORDER BY time"
	err = s.db.each(ctx, "EXPLAIN QUERY PLAN "+sql, nil, func(row []driver.Value) error {
		keyed = keyed || strings.Contains(asText(row[len(row)-1]), "TEMP B-TREE")
		return nil
	})
	if keyed {
		sql = s.selectRows(table, devices, true)
	}
	return sql, keyed, err
}

// selectRows returns a query for the device's ID, the time if keyed, and then table's columns.
func (s scanner) selectRows(table sandbox.Table, devices []string, keyed bool) string {
	stored := s.db.table(table.Name)
	// A time in another form would compare wrongly, and land in the wrong epoch.
	where := fmt.Sprintf("time >= '%s' AND time < '%s' AND time GLOB '????-??-??T*Z'", bound(s.from), bound(s.to))
	owner := deviceAsText
	first := "'" + strings.NewReplacer("'", "''", "\x00", "' || char(0) || '").Replace(devices[0]) + "'"
	if !hasColumn(stored, deviceColumn) {
		// Only a one-device client sees such a table.
		owner = first
	} else if len(devices) == 1 {
		where += " AND " + deviceAsText + " = " + first
	}
	columns := []string{owner}
	if keyed {
		columns = append(columns, "substr(time, 1, 64)")
	}
	for _, column := range table.Columns {
		if !hasColumn(stored, column.Name) {
			columns = append(columns, "NULL")
			continue
		}
		// A huge value is not fetched: a stand-in that is just too long fails its
		// own device alone.
		columns = append(columns, fmt.Sprintf(
			"CASE WHEN typeof(%[1]s) IN ('text', 'blob') AND octet_length(%[1]s) > %[2]d THEN zeroblob(%[2]d + 1) ELSE %[1]s END",
			sandbox.Quote(column.Name), sandbox.MaxRowBytes))
	}
	admitted := "true"
	if s.sieve != nil && hasColumn(stored, deviceColumn) {
		admitted = sieveFunction + "(CAST(" + s.db.mapped[stored.Name].rawDevice + " AS TEXT))"
	}
	return "SELECT " + strings.Join(columns, ", ") + " FROM " + s.db.fromWhere(stored.Name, s.from, s.to, admitted) + " WHERE " + where
}

// visible returns the tables and columns that the SQL may see.
func (s Source) visible(db *database, scope Scope) []sandbox.Table {
	var tables []sandbox.Table
	for _, table := range db.tables {
		if s.whyHidden(table, scope) != "" {
			continue
		}
		shown := sandbox.Table{Name: table.Name}
		for _, column := range table.Columns {
			if scope.allowsColumn(table.Name, column.Name) {
				shown.Columns = append(shown.Columns, column)
			}
		}
		tables = append(tables, shown)
	}
	return tables
}

// whyHidden is empty for a visible table.
func (s Source) whyHidden(table sandbox.Table, scope Scope) string {
	switch {
	case !scope.allowsTable(table.Name):
		return "the policy does not allow it"
	case !hasColumn(table, timeColumn):
		return "it has no time column"
	case s.Gateway && !hasColumn(table, deviceColumn):
		return "it has no device column, which a gateway needs"
	}
	return ""
}
