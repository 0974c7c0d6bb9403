package live

import (
	"crypto/sha256"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"time"

	_ "github.com/mattn/go-sqlite3" // the driver

	"privapprox/protocol"
	"privapprox/roles/internal/sqlitefile"
)

const (
	receiptsFile    = "mqtt.db"
	receiptsVersion = 1
	// keptReceipts is far more than can be stored but not acknowledged, and far
	// fewer than the 65,535 messages after which a packet ID must come again.
	keptReceipts = 4096
)

// receipts remembers when each session's latest messages first arrived.
//
// A receipt is committed before its rows. So a redelivered message maps to the
// very rows that it gave before, and the table tells whether those were committed.
type receipts struct{ db *sql.DB }

func openReceipts(dir string) (*receipts, error) {
	path, err := filepath.Abs(filepath.Join(dir, receiptsFile))
	if err != nil {
		return nil, err
	}
	// SQLite would make the file readable by every user.
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	dsn := url.URL{Scheme: "file", Path: path, RawQuery: "_journal=WAL&_sync=FULL&_secure_delete=on"}
	db, err := sql.Open("sqlite3", dsn.String())
	if err = errors.Join(err, file.Close()); err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(1)
	var version int
	if err = db.QueryRow(`PRAGMA user_version`).Scan(&version); err == nil && version == 0 {
		_, err = db.Exec(fmt.Sprintf(`BEGIN;
			CREATE TABLE receipts (session TEXT, serial INTEGER, packet INTEGER, digest BLOB, arrived INTEGER, PRIMARY KEY (session, serial), UNIQUE (session, packet)) WITHOUT ROWID;
			CREATE TABLE sessions (session TEXT PRIMARY KEY, filters TEXT);
			PRAGMA user_version = %d; COMMIT`, receiptsVersion))
	} else if err == nil {
		err = protocol.CheckVersion("the file", version, receiptsVersion)
	}
	if err == nil {
		// A file of version 1 may lack this table, and a reader of that version may ignore it.
		_, err = db.Exec(`CREATE TABLE IF NOT EXISTS beginnings (session TEXT PRIMARY KEY, after_pause INTEGER)`)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), db.Close())
	}
	return &receipts{db}, nil
}

// note records deliveries, and marks those that came before with their first arrival.
func (r *receipts) note(session string, batch []*delivery) error {
	tx, err := r.db.Begin()
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	var serial int64
	if err := tx.QueryRow(`SELECT coalesce(max(serial), 0) FROM receipts WHERE session = ?`, session).Scan(&serial); err != nil {
		return err
	}
	for _, d := range batch {
		if d.Qos() == 0 {
			continue // never sent twice
		}
		digest := sha256.Sum256(append([]byte(d.Topic()+"\x00"), d.Payload()...))
		if d.Duplicate() {
			var first int64
			err := tx.QueryRow(`SELECT arrived FROM receipts WHERE session = ? AND packet = ? AND digest = ?`, session,
				d.MessageID(), digest[:]).Scan(&first)
			if err == nil {
				d.arrived = time.UnixMilli(first)
				d.again = true
			} else if !errors.Is(err, sql.ErrNoRows) {
				return err
			}
		}
		serial++
		if _, err := tx.Exec(`REPLACE INTO receipts VALUES (?, ?, ?, ?, ?)`, session, serial, d.MessageID(), digest[:],
			d.arrived.UnixMilli()); err != nil {
			return err
		}
	}
	if _, err := tx.Exec(`DELETE FROM receipts WHERE session = ? AND serial <= ?`, session, serial-keptReceipts); err != nil {
		return err
	}
	return tx.Commit()
}

// begin is for a session that is new to the broker. Its packet IDs start afresh,
// and it holds nothing from the pause whose last instant is given.
func (r *receipts) begin(session string, paused time.Time) error {
	if _, err := r.db.Exec(`DELETE FROM receipts WHERE session = ?`, session); err != nil {
		return err
	}
	_, err := r.db.Exec(`REPLACE INTO beginnings VALUES (?, ?)`, session, paused.UnixMilli())
	return err
}

// beganAfter compares for equality, so that a clock set back hides no pause.
func (r *receipts) beganAfter(session string, paused time.Time) (after bool, err error) {
	const statement = `SELECT EXISTS (SELECT 1 FROM beginnings WHERE session = ? AND after_pause = ?)`
	err = r.db.QueryRow(statement, session, paused.UnixMilli()).Scan(&after)
	return after, err
}

// deleteBefore applies the retention time, since a short payload can be guessed from its digest.
func (r *receipts) deleteBefore(before time.Time) error {
	if _, err := r.db.Exec(`DELETE FROM receipts WHERE arrived < ?`, before.UnixMilli()); err != nil {
		return err
	}
	return sqlitefile.Scrub(r.db)
}

// filters returns a session's last subscriptions, with a NUL between them.
func (r *receipts) filters(session string) (filters string, err error) {
	err = r.db.QueryRow(`SELECT coalesce(max(filters), '') FROM sessions WHERE session = ?`, session).Scan(&filters)
	return filters, err
}

func (r *receipts) setFilters(session, filters string) error {
	_, err := r.db.Exec(`REPLACE INTO sessions VALUES (?, ?)`, session, filters)
	return err
}
