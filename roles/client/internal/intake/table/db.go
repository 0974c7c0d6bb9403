// Package table writes readings to an SQLite file, in the form that a client
// reads by default: a column time, perhaps a column device, and untyped others.
package table

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"github.com/mattn/go-sqlite3"

	"privapprox/protocol"
	"privapprox/roles/client/internal/sandbox"
	"privapprox/roles/client/internal/timestamp"
	"privapprox/roles/internal/sqlitefile"
)

// A file that this package made is marked, so that no other is ever deleted from.
const (
	applicationID = 0x50415844 // "PAXD"
	formatVersion = 1
)

// DB is one connection, for one goroutine and one Writer at a time.
type DB struct {
	ctx   context.Context
	conn  *sqlite3.SQLiteConn
	path  string
	owned bool
	// unused is set while the file is this connection's own and holds nothing.
	unused bool
}

// Open opens a file, making it if need be. Once ctx ends, writing fails.
func Open(ctx context.Context, path string) (*DB, error) {
	absolute, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	db := &DB{ctx: ctx, path: path}
	// SQLite would make the file readable by every user.
	if file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err == nil {
		db.unused = file.Close() == nil
	} else if !errors.Is(err, os.ErrExist) {
		return nil, fmt.Errorf("cannot make the database: %w", err)
	}
	dsn := url.URL{Scheme: "file", Path: absolute, RawQuery: "mode=rw&_sync=FULL&_busy_timeout=10000&_secure_delete=on&_mutex=no"}
	conn, err := new(sqlite3.SQLiteDriver).Open(dsn.String())
	if err == nil {
		db.conn = conn.(*sqlite3.SQLiteConn)
		if err = db.claim(); err != nil {
			err = errors.Join(err, db.Close())
		}
	}
	if failure := new(sqlite3.Error); errors.As(err, failure) && failure.Code == sqlite3.ErrNotADB {
		return nil, protocol.Invalidf("%s is not an SQLite database; name a new file, or one that holds readings", path)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return db, nil
}

// claim marks an empty file as ours. Another program's file keeps its settings.
func (db *DB) claim() error {
	var application, version, objects int64
	err := db.each(`SELECT *, (SELECT count(*) FROM sqlite_schema) FROM pragma_application_id, pragma_user_version`, 3,
		func(row []driver.Value) {
			application, _ = row[0].(int64)
			version, _ = row[1].(int64)
			objects, _ = row[2].(int64)
		})
	switch {
	case err != nil:
		return err
	case application == applicationID:
		db.owned = true
		return protocol.CheckVersion("the database", int(version), formatVersion)
	case application == 0 && version == 0 && objects == 0:
		db.owned = true
		return db.exec(fmt.Sprintf(`BEGIN IMMEDIATE; PRAGMA application_id = %d; PRAGMA user_version = %d; COMMIT`,
			applicationID, formatVersion))
	}
	return nil
}

// Owned reports whether privapprox made the file.
func (db *DB) Owned() bool { return db.owned }

// DeleteBefore deletes a table's older rows, and returns how many. It leaves no
// copy of them, or of any deleted before, in the file or its write-ahead log.
func (db *DB) DeleteBefore(table string, before time.Time) (int64, error) {
	if !db.owned {
		return 0, fmt.Errorf("%s is another program's database, so nothing is deleted from it", db.path)
	}
	if columns, err := db.columns(table); err != nil || len(columns) == 0 {
		return 0, err
	}
	deleted, err := db.change(`DELETE FROM `+sandbox.Quote(table)+` WHERE time < ?`, before.UTC().Format(timestamp.Stored))
	if err != nil {
		return 0, err
	}
	var busy int64
	err = db.each(`PRAGMA wal_checkpoint(TRUNCATE)`, 3, func(row []driver.Value) { busy, _ = row[0].(int64) })
	if err == nil && busy != 0 {
		err = sqlitefile.ErrStillRead
	}
	return deleted, err
}

// Close closes the file, and removes it if Open made it and nothing was committed.
func (db *DB) Close() error {
	// Another process may have found the file meanwhile.
	empty := db.unused && db.each(`SELECT 1 FROM sqlite_schema`, 1, func([]driver.Value) { db.unused = false }) == nil && db.unused
	err := db.conn.Close()
	if empty {
		err = errors.Join(err, os.Remove(db.path))
	}
	return err
}

func (db *DB) columns(table string) (names []string, err error) {
	err = db.each(`SELECT name FROM pragma_table_info(?)`, 1, func(row []driver.Value) {
		name, _ := row[0].(string)
		names = append(names, name)
	}, table)
	return names, err
}

func (db *DB) exec(statements string) error {
	_, err := db.conn.ExecContext(db.ctx, statements, nil)
	return err
}

// change runs one statement, and returns how many rows it changed.
func (db *DB) change(statement string, args ...driver.Value) (int64, error) {
	named := make([]driver.NamedValue, len(args))
	for i, arg := range args {
		named[i] = driver.NamedValue{Ordinal: i + 1, Value: arg}
	}
	result, err := db.conn.ExecContext(db.ctx, statement, named)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

func (db *DB) each(statement string, width int, f func([]driver.Value), args ...driver.Value) error {
	rows, err := db.conn.Query(statement, args)
	if err != nil {
		return err
	}
	defer rows.Close()
	for row := make([]driver.Value, width); ; f(row) {
		if err := rows.Next(row); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}
