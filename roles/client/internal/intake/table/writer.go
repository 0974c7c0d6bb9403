package table

import (
	"database/sql/driver"
	"fmt"
	"strings"
	"time"

	"privapprox/protocol"
	"privapprox/roles/client/internal/sandbox"
	"privapprox/roles/client/internal/timestamp"
)

// MaxColumns bounds a table's columns, beside time and device.
const MaxColumns = 1000

// Shape says which of the two special columns a table has.
type Shape struct{ Time, Device bool }

func (s Shape) columns() (names []string) {
	if s.Time {
		names = append(names, "time")
	}
	if s.Device {
		names = append(names, "device")
	}
	return names
}

// Writer adds rows to one table in one transaction. It ends with Commit or
// Rollback, and Rollback may follow Commit.
type Writer struct {
	db    *DB
	table string
	shape Shape
	// stored has the folded name of each column of the table; nil if there is no table yet.
	stored map[string]bool
	// older is the highest rowid from before, or 0.
	older int64

	index    map[string]int // by folded name
	names    []string       // the shape's, and then by index
	inserter *inserter      // for exactly those names; nil until the next row
	rows     int64
	done     bool

	first, last time.Time
	at          time.Time // of the row before, whose text the next often shares
	atText      driver.Value
}

// Result counts the rows of a commit.
type Result struct {
	Added int64
	// Repeated counts those that were dropped, since the table had them.
	Repeated int64
}

func checkName(kind, name string) error {
	if name == "" || strings.ContainsRune(name, 0) {
		return protocol.Invalidf("a %s's name is empty or holds a NUL character; rename it", kind)
	}
	return nil
}

// Begin starts adding to a table, which need not exist yet.
func (db *DB) Begin(name string, shape Shape) (*Writer, error) {
	if err := checkName("table", name); err != nil {
		return nil, err
	}
	if strings.HasPrefix(sandbox.Fold(name), "sqlite_") {
		return nil, protocol.Invalidf("SQLite keeps names that start with sqlite_ to itself; choose another than %q", name)
	}
	if err := db.exec(`BEGIN IMMEDIATE`); err != nil {
		return nil, fmt.Errorf("cannot write to %s: %w", db.path, err)
	}
	w := &Writer{db: db, table: name, shape: shape, index: make(map[string]int), names: shape.columns()}
	if err := w.readTable(); err != nil {
		w.Rollback()
		return nil, err
	}
	return w, nil
}

func (w *Writer) readTable() error {
	columns, err := w.db.columns(w.table)
	if err != nil || len(columns) == 0 {
		return err
	}
	w.stored = make(map[string]bool)
	for _, column := range columns {
		w.stored[sandbox.Fold(column)] = true
	}
	for _, special := range []struct {
		name  string
		given bool
	}{{"time", w.shape.Time}, {"device", w.shape.Device}} {
		if has := w.stored[special.name]; has && !special.given {
			return protocol.Invalidf("table %q needs a %s for each row; say which column of the input has it", w.table, special.name)
		} else if special.given && !has {
			return protocol.Invalidf("table %q has no column %s, but these rows have one; put them in another table", w.table, special.name)
		}
	}
	return w.db.each(`SELECT max(`+w.rowid()+`) FROM `+sandbox.Quote(w.table), 1, func(row []driver.Value) { w.older, _ = row[0].(int64) })
}

// rowid returns a name for the rowid that no column hides. Column keeps the last one free.
func (w *Writer) rowid() string {
	if w.stored["rowid"] {
		return "_rowid_"
	}
	return "rowid"
}

// Column returns a column's place among the values of Add.
func (w *Writer) Column(name string) (int, error) {
	key := sandbox.Fold(name)
	if i, ok := w.index[key]; ok {
		return i, nil
	}
	if err := checkName("column", name); err != nil {
		return 0, err
	}
	if key == "time" || key == "device" || key == "_rowid_" {
		return 0, protocol.Invalidf("a column of readings cannot be named %q; rename it", name)
	}
	if len(w.index) >= MaxColumns || (!w.stored[key] && len(w.stored) >= MaxColumns+len(w.shape.columns())) {
		return 0, protocol.Invalidf("table %q would have more than %d columns, which is the limit", w.table, MaxColumns)
	}
	if err := w.flush(); err != nil {
		return 0, err
	}
	w.index[key] = len(w.index)
	w.names = append(w.names, name)
	if w.stored == nil {
		return len(w.index) - 1, nil
	}
	return len(w.index) - 1, w.define()
}

// define makes the table, or adds the columns that it lacks.
func (w *Writer) define() error {
	var missing []string
	for _, name := range w.names {
		// A column without a type keeps each value as it is given.
		definition := sandbox.Quote(name)
		if name == "time" || name == "device" {
			definition += " TEXT NOT NULL"
		}
		if !w.stored[sandbox.Fold(name)] {
			missing = append(missing, definition)
		}
	}
	table := sandbox.Quote(w.table)
	statements := `CREATE TABLE ` + table + ` (` + strings.Join(missing, ", ") + `)`
	if w.stored == nil {
		w.stored = make(map[string]bool)
	} else {
		statements = ""
		for _, definition := range missing {
			statements += `ALTER TABLE ` + table + ` ADD COLUMN ` + definition + `;`
		}
	}
	for _, name := range w.names {
		w.stored[sandbox.Fold(name)] = true
	}
	return w.db.exec(statements)
}

// Add adds a row. Columns past the end of values are NULL.
func (w *Writer) Add(at time.Time, device string, values []driver.Value) (err error) {
	if len(values) > len(w.index) {
		return fmt.Errorf("a row has %d values for %d columns", len(values), len(w.index))
	}
	if w.inserter == nil {
		if err := w.define(); err != nil {
			return err
		}
		w.inserter = newInserter(w.db, w.table, w.names)
	}
	row := w.inserter.next()
	if w.shape.Time {
		if row[0], err = w.timeText(at); err != nil {
			return err
		}
		row = row[1:]
	}
	if w.shape.Device {
		row[0] = device
		row = row[1:]
	}
	clear(row[copy(row, values):])
	w.rows++
	return w.inserter.added()
}

func (w *Writer) timeText(at time.Time) (driver.Value, error) {
	if w.atText != nil && at.Equal(w.at) {
		return w.atText, nil
	}
	if year := at.UTC().Year(); year < 1 || year > 9999 {
		return nil, protocol.Invalidf("a time is outside the years 1 to 9999")
	}
	if w.rows == 0 || at.Before(w.first) {
		w.first = at
	}
	if w.rows == 0 || at.After(w.last) {
		w.last = at
	}
	w.at, w.atText = at, at.UTC().Format(timestamp.Stored)
	return w.atText, nil
}

func (w *Writer) flush() error {
	pending := w.inserter
	w.inserter = nil
	if pending == nil {
		return nil
	}
	return pending.finish()
}

// Commit makes the rows durable. With dropRepeats, a row that the table had n
// times before is dropped up to n times, so that the same input changes nothing
// the second time while equal rows within one input all count. In the table
// of labels, a device's new row replaces its old one instead.
func (w *Writer) Commit(dropRepeats bool) (result Result, err error) {
	defer w.Rollback()
	if err = w.flush(); err == nil && len(w.names) > 0 {
		err = w.define()
	}
	if err == nil && w.shape.Time && w.db.owned {
		err = w.db.exec(`CREATE INDEX IF NOT EXISTS ` + sandbox.Quote(w.table+" by time") + ` ON ` + sandbox.Quote(w.table) + ` (time)`)
	}
	switch {
	case err != nil || !dropRepeats || w.rows == 0:
	case w.holdsLabels():
		result.Repeated, err = w.replaceLabels()
	case w.older > 0:
		result.Repeated, err = w.dropRepeats()
	}
	if err == nil {
		err = w.db.exec(`COMMIT`)
	}
	if err != nil {
		return Result{}, fmt.Errorf("cannot write to %s: %w", w.db.path, err)
	}
	w.done = true
	w.db.unused = false
	result.Added = w.rows - result.Repeated
	if w.db.owned {
		// From now on a client reads while others write. The first load goes faster
		// without it, and if the file is busy the next commit tries again.
		_ = w.db.exec(`PRAGMA journal_mode = WAL`)
	}
	return result, nil
}

func (w *Writer) dropRepeats() (int64, error) {
	columns := make([]string, len(w.names))
	for i, name := range w.names {
		columns[i] = sandbox.Quote(name)
	}
	within, args := "", []driver.Value{w.older}
	if w.shape.Time {
		within, args = `WHERE time BETWEEN ?2 AND ?3`, append(args, w.first.UTC().Format(timestamp.Stored),
			w.last.UTC().Format(timestamp.Stored))
	}
	return w.db.change(fmt.Sprintf(`
		DELETE FROM %[1]s WHERE %[2]s IN (SELECT id FROM (
			SELECT %[2]s AS id, row_number() OVER equal AS place, sum(%[2]s <= ?1) OVER equal AS older
			FROM %[1]s %[3]s WINDOW equal AS (PARTITION BY %[4]s ORDER BY %[2]s)
		) WHERE id > ?1 AND place <= 2 * older)`, sandbox.Quote(w.table), w.rowid(), within, strings.Join(columns, ", ")), args...)
}

// Rollback drops the rows, unless they are committed.
func (w *Writer) Rollback() {
	if !w.done {
		w.done = true
		_ = w.flush()
		_, _ = w.db.conn.Exec(`ROLLBACK`, nil) // SQLite may have rolled back by itself
	}
}
