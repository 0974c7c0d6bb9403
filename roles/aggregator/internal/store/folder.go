package store

import (
	"cmp"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/query"
	"privapprox/roles/durable"
	"privapprox/roles/internal/disk"
	"privapprox/roles/internal/sqlitefile"
)

var format = sqlitefile.Format{
	ApplicationID: 0x50415841, // "PAXA"
	Migrations: []string{`
		-- next_epoch is the oldest epoch that is not closed.
		CREATE TABLE queries (id BLOB PRIMARY KEY, next_epoch INTEGER NOT NULL) STRICT;
		CREATE TABLE log (number INTEGER PRIMARY KEY, id BLOB NOT NULL, plan BLOB NOT NULL, query BLOB, first INTEGER NOT NULL) STRICT;

		-- panes is an estimate.Epoch. sealed_by holds a short hash of each proxy that sealed in time.
		CREATE TABLE epochs (
			query BLOB NOT NULL, epoch INTEGER NOT NULL, sealed_by BLOB NOT NULL, panes BLOB NOT NULL, UNIQUE (query, epoch)
		) STRICT;

		CREATE TABLE proxies (
			id TEXT PRIMARY KEY, last_seal INTEGER NOT NULL, runs INTEGER NOT NULL, missed INTEGER NOT NULL, shares INTEGER NOT NULL,
			rejected INTEGER NOT NULL, mismatched INTEGER NOT NULL, incomplete INTEGER NOT NULL, late INTEGER NOT NULL
		) STRICT;`,
	},
}

// Folder is the Store of a single aggregator.
type Folder struct {
	db   *sql.DB
	runs string // folder

	mu    sync.Mutex
	seals map[epochKey]map[peer.ID]time.Time // the runs in it
}

const databaseFile = "aggregator.db"

// Exists reports whether a state folder may have a store.
func Exists(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, databaseFile))
	return !errors.Is(err, os.ErrNotExist)
}

// Open opens the store in a state folder, making it if need be.
func Open(dir string) (*Folder, error) {
	runs := filepath.Join(dir, "runs")
	// The folder is made last, so it shows that there was a database. Starting
	// with a new one would acknowledge and drop the runs of every query.
	open := format.Create
	if _, err := os.Stat(runs); err == nil {
		open = format.Open
	}
	db, err := open(filepath.Join(dir, databaseFile))
	if err != nil {
		return nil, fmt.Errorf("cannot open the queries and results; if the file is lost, restore it from a backup "+
			`or delete it to start with none, and run "privapprox recover": %w`, err)
	}
	s := &Folder{db: db, runs: runs, seals: make(map[epochKey]map[peer.ID]time.Time)}
	if err := errors.Join(durable.MakeFolder(runs), durable.Sweep(runs), s.findRuns()); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return s, nil
}

// Abandon deletes the runs of a store whose database is lost, so that Open makes a new one.
func Abandon(dir string) error { return os.RemoveAll(filepath.Join(dir, "runs")) }

// Check fails if the store cannot be written to now.
func (s *Folder) Check() error {
	return cmp.Or(disk.Check(s.runs), disk.Present(filepath.Join(filepath.Dir(s.runs), databaseFile)))
}

// Close closes the database.
func (s *Folder) Close() error { return s.db.Close() }

// Append implements Store.
func (s *Folder) Append(length int64, d Document) error {
	return sqlitefile.Transact(s.db, func(tx *sql.Tx) error {
		var have int64
		if err := tx.QueryRow(`SELECT coalesce(max(number), 0) FROM log`).Scan(&have); err != nil || have != length {
			return cmp.Or(err, ErrConflict)
		}
		_, err := tx.Exec(`INSERT INTO log VALUES (?, ?, ?, ?, ?)`, length+1, d.ID[:], []byte(d.Plan), []byte(d.Query), d.First)
		if err == nil && d.Query != nil {
			_, err = tx.Exec(`INSERT INTO queries VALUES (?, ?)`, d.ID[:], d.First)
		}
		return err
	})
}

// Documents implements Store.
func (s *Folder) Documents(after int64) (documents []Document, err error) {
	err = sqlitefile.Each(s.db, func(row *sql.Rows) error {
		var d Document
		var id []byte
		err := row.Scan(&id, (*[]byte)(&d.Plan), (*[]byte)(&d.Query), &d.First)
		copy(d.ID[:], id)
		documents = append(documents, d)
		return err
	}, `SELECT id, plan, nullif(query, x''), first FROM log WHERE number > ? ORDER BY number`, after)
	return documents, err
}

// Next implements Store.
func (s *Folder) Next(id query.ID) (next query.Epoch, err error) {
	err = s.db.QueryRow(`SELECT next_epoch FROM queries WHERE id = ?`, id[:]).Scan(&next)
	return next, err
}
