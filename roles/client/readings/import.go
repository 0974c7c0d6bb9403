package readings

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/mattn/go-sqlite3"

	"privapprox/protocol"
	"privapprox/roles/client/internal/sandbox"
)

// ImportOptions say how a file becomes a table.
type ImportOptions struct {
	// Name names the input in errors.
	Name string
	// Table defaults to "readings".
	Table string
	// DeviceColumn is the input's column of device IDs. It defaults to "device", if there is one.
	DeviceColumn string
	// TimeColumns hold a row's time, in parts if there are several. They default to "time".
	TimeColumns []string
	// NoTime is for a table of labels, whose rows have no time.
	NoTime bool
}

// An ImportReport says what Import stored.
type ImportReport struct {
	Rows int64
	// Columns are named as in the table.
	Columns []string
	// First and Last are the earliest and the latest time.
	First, Last time.Time
}

// Import adds the rows of a UTF-8 CSV file to a table of the SQLite file at
// dbPath, and creates either if need be. If it fails, it adds nothing.
func Import(ctx context.Context, in io.Reader, dbPath string, opts ImportOptions) (*ImportReport, error) {
	reader, err := newCSVReader(in, opts)
	if err != nil {
		return nil, err
	}
	// SQLite would make the file readable by every user.
	if file, err := os.OpenFile(dbPath, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err == nil {
		file.Close()
	} else if !errors.Is(err, os.ErrExist) {
		return nil, fmt.Errorf("create the database: %w", err)
	}
	db, err := connect(ctx, dbPath, "mode=rw&_sync=FULL")
	if err != nil {
		return nil, err
	}
	// Closing rolls back whatever is not committed.
	defer db.close()
	report, err := db.store(ctx, reader, cmp.Or(opts.Table, "readings"))
	if errors.As(err, new(sqlite3.Error)) {
		return nil, fmt.Errorf("write %s: %w", dbPath, err)
	}
	return report, err
}

func (db *database) store(ctx context.Context, reader *csvReader, table string) (*ImportReport, error) {
	if err := db.checkFit(reader, table); err != nil {
		return nil, err
	}
	var names, definitions []string
	for _, column := range reader.columns {
		// A column without a type keeps each value as it is given.
		definition := sandbox.Quote(column)
		if column == timeColumn || column == deviceColumn {
			definition += " TEXT NOT NULL"
		}
		names, definitions = append(names, sandbox.Quote(column)), append(definitions, definition)
	}
	quoted := sandbox.Quote(table)
	if _, err := db.conn.Exec("BEGIN IMMEDIATE; CREATE TABLE IF NOT EXISTS "+quoted+" ("+strings.Join(definitions, ", ")+")", nil); err != nil {
		return nil, err
	}
	insert, err := db.prepare("INSERT INTO " + quoted + " (" + strings.Join(names, ", ") + ") VALUES (?" + strings.Repeat(", ?", len(names)-1) + ")")
	if err != nil {
		return nil, err
	}
	defer insert.Close()
	report, err := copyRows(ctx, reader, insert)
	if err != nil {
		return nil, err
	}
	finish := "COMMIT"
	if len(reader.times) > 0 {
		finish = "CREATE INDEX IF NOT EXISTS " + sandbox.Quote(table+"_by_time") + " ON " + quoted + " (time); COMMIT"
	}
	if _, err := db.conn.Exec(finish, nil); err != nil {
		return nil, err
	}
	return report, nil
}

// checkFit refuses rows that do not suit a table that is already there.
func (db *database) checkFit(reader *csvReader, name string) error {
	table := db.table(name)
	if table.Name == "" {
		return nil
	}
	for _, column := range reader.columns {
		if !hasColumn(table, column) {
			return protocol.Invalidf("%s has a column %q, but table %q has only %s; import it into another table", reader.name, column, name, list(columnNames(table)))
		}
	}
	for _, column := range []string{timeColumn, deviceColumn} {
		if hasColumn(table, column) && !lists(reader.columns, column) {
			return protocol.Invalidf("table %q needs a %s for each row; name the %[2]s column of %s", name, column, reader.name)
		}
	}
	return nil
}

func copyRows(ctx context.Context, reader *csvReader, insert *sqlite3.SQLiteStmt) (*ImportReport, error) {
	report := &ImportReport{Columns: reader.columns}
	buffer := make([]driver.Value, 0, len(reader.columns))
	for ctx.Err() == nil {
		row, at, err := reader.next(buffer)
		if errors.Is(err, io.EOF) {
			return report, nil
		} else if err != nil {
			return nil, err
		}
		if _, err := insert.Exec(row); err != nil {
			return nil, err
		}
		if report.Rows == 0 || at.Before(report.First) {
			report.First = at
		}
		if report.Rows == 0 || at.After(report.Last) {
			report.Last = at
		}
		report.Rows++
	}
	return nil, ctx.Err()
}
