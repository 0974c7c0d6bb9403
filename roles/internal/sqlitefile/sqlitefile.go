// Package sqlitefile opens the SQLite files in which roles keep their state.
package sqlitefile

import (
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"github.com/mattn/go-sqlite3"

	"privapprox/protocol"
)

// Format describes one kind of file.
type Format struct {
	// ApplicationID tells the kinds apart.
	ApplicationID int32
	// Migrations[i] takes a file from version i to version i+1. A released
	// entry never changes.
	Migrations []string
}

// Create is Open, and makes the file first if it is not there.
func (f Format) Create(path string) (*sql.DB, error) {
	// SQLite would make it readable by everyone. Its journals copy this mode.
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err == nil {
		err = file.Close()
	}
	if err != nil && !errors.Is(err, os.ErrExist) {
		return nil, err
	}
	return f.open(path, true)
}

// Open opens an existing file and brings it up to the newest version. A commit
// is on disk when it returns, and deleted rows are overwritten by the next Scrub.
func (f Format) Open(path string) (*sql.DB, error) { return f.open(path, false) }

func (f Format) open(path string, mayBeEmpty bool) (*sql.DB, error) {
	absolute, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	dsn := url.URL{Scheme: "file", Path: absolute,
		RawQuery: "mode=rw&_journal_mode=WAL&_synchronous=FULL&_secure_delete=on&_busy_timeout=10000&_txlock=immediate"}
	db, err := sql.Open("sqlite3", dsn.String())
	if err != nil {
		return nil, err
	}
	// Of two processes that switch a new file to WAL at once, SQLite refuses one without waiting.
	for began := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		if err = Transact(db, func(tx *sql.Tx) error { return f.migrate(tx, mayBeEmpty) }); err == nil {
			return db, nil
		}
		if refusal, _ := errors.AsType[sqlite3.Error](err); refusal.Code != sqlite3.ErrBusy || time.Since(began) > 5*time.Second {
			return nil, errors.Join(fmt.Errorf("%s: %w", path, err), db.Close())
		}
	}
}

func (f Format) migrate(tx *sql.Tx, mayBeEmpty bool) error {
	var application int32
	var version int
	if err := tx.QueryRow(`SELECT * FROM pragma_application_id, pragma_user_version`).Scan(&application, &version); err != nil {
		return err
	}
	if !mayBeEmpty || application != 0 || version != 0 {
		if application != f.ApplicationID {
			return errors.New("the file is empty, damaged or of another kind")
		}
		if err := protocol.CheckVersion("the file", version, len(f.Migrations)); err != nil {
			return err
		}
	}
	for ; version < len(f.Migrations); version++ {
		stamp := fmt.Sprintf("; PRAGMA application_id = %d; PRAGMA user_version = %d", f.ApplicationID, version+1)
		if _, err := tx.Exec(f.Migrations[version] + stamp); err != nil {
			return fmt.Errorf("upgrading to format version %d: %w", version+1, err)
		}
	}
	return nil
}

// ErrStillRead says that the write-ahead log could not be emptied.
var ErrStillRead = errors.New("deleted rows are still in the -wal file, since another program keeps reading the database; close it")

// Scrub empties the write-ahead log, which keeps copies of deleted rows.
func Scrub(db *sql.DB) error {
	var busy, frames, copied int
	err := db.QueryRow(`PRAGMA wal_checkpoint(TRUNCATE)`).Scan(&busy, &frames, &copied)
	if err == nil && busy != 0 {
		return ErrStillRead
	}
	return err
}

// Transact runs f in a transaction, and commits if it returns nil.
func Transact(db *sql.DB, f func(*sql.Tx) error) error {
	tx, err := db.Begin()
	if err != nil {
		return err
	}
	if err := f(tx); err != nil {
		_ = tx.Rollback() // f's error is the cause; SQLite may have rolled back by itself
		return err
	}
	return tx.Commit()
}

// Each calls f on every row of a query's result.
func Each(db *sql.DB, f func(*sql.Rows) error, statement string, args ...any) error {
	rows, err := db.Query(statement, args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := f(rows); err != nil {
			return err
		}
	}
	return rows.Err()
}
