// Package store keeps an aggregator's state: queries, plans and closed epochs
// in SQLite, and the runs of open epochs as files beside it.
package store

import (
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/roles/durable"
	"privapprox/roles/internal/sqlitefile"
)

var format = sqlitefile.Format{
	ApplicationID: 0x50415841, // "PAXA"
	Migrations: []string{`
		-- next_epoch is the oldest epoch that is not closed.
		CREATE TABLE queries (
			number INTEGER PRIMARY KEY, id BLOB NOT NULL UNIQUE, name TEXT NOT NULL, signed BLOB NOT NULL, next_epoch INTEGER NOT NULL
		) STRICT;
		CREATE INDEX queries_by_name ON queries (name);
		CREATE TABLE plans (query BLOB, revision INTEGER, signed BLOB NOT NULL, PRIMARY KEY (query, revision)) STRICT, WITHOUT ROWID;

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

// Store is safe for concurrent use.
type Store struct {
	db   *sql.DB
	runs string // folder
}

// Open opens the store in a state folder, making it if need be.
func Open(dir string) (*Store, error) {
	runs := filepath.Join(dir, "runs")
	// The folder is made last, so it shows that there was a database. Starting
	// with a new one would acknowledge and drop the runs of every query.
	open := format.Create
	if _, err := os.Stat(runs); err == nil {
		open = format.Open
	}
	db, err := open(filepath.Join(dir, "aggregator.db"))
	if err != nil {
		return nil, fmt.Errorf("cannot open the queries and results; if the file is lost, restore it from a backup, "+
			"or delete it and %s to start with none: %w", runs, err)
	}
	if err := errors.Join(durable.MakeFolder(runs), durable.Sweep(runs)); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return &Store{db: db, runs: runs}, nil
}

// Close closes the database.
func (s *Store) Close() error { return s.db.Close() }

// Query is a stored query.
type Query struct {
	Signed    protocol.Signed
	Plans     []protocol.Signed // in order of revision
	NextEpoch query.Epoch
}

// AddQuery stores a new query with its first plan.
func (s *Store) AddQuery(q *query.Signed, firstPlan protocol.Signed, first query.Epoch) error {
	return sqlitefile.Transact(s.db, func(tx *sql.Tx) error {
		_, err := tx.Exec(`
			INSERT INTO queries (id, name, signed, next_epoch) VALUES (?, ?, ?, ?);
			INSERT INTO plans VALUES (?, 1, ?)`,
			q.ID[:], q.Name, []byte(q.Raw), first, q.ID[:], []byte(firstPlan))
		return err
	})
}

// AddPlan stores a revision. It fails if that number is taken.
func (s *Store) AddPlan(id query.ID, revision uint32, signed protocol.Signed) error {
	_, err := s.db.Exec(`INSERT INTO plans VALUES (?, ?, ?)`, id[:], revision, []byte(signed))
	return err
}

// Queries returns every query, in the order of submission.
func (s *Store) Queries() ([]Query, error) {
	var queries []Query
	err := sqlitefile.Each(s.db, func(row *sql.Rows) error {
		var revision uint32
		var signed, plan []byte
		var next query.Epoch
		if err := row.Scan(&revision, &plan, &signed, &next); err != nil {
			return err
		}
		if revision == 1 {
			queries = append(queries, Query{Signed: signed, NextEpoch: next})
		}
		if len(queries) == 0 {
			return fmt.Errorf("the database is damaged: revision %d of a plan has no first", revision)
		}
		last := &queries[len(queries)-1]
		last.Plans = append(last.Plans, plan)
		return nil
	}, `SELECT revision, plans.signed, iif(revision = 1, queries.signed, NULL), next_epoch
	    FROM queries JOIN plans ON plans.query = queries.id ORDER BY number, revision`)
	return queries, err
}
