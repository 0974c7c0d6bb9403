// Package state is a client's own database: its roster of devices, its ledger
// in each unit, and its outbox. They share one file so that a charge and the
// shares that it pays for are committed together.
package state

import (
	"database/sql"
	"encoding/binary"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"time"

	"privapprox/protocol/scheme"
	"privapprox/roles/internal/sqlitefile"
)

const fileName = "client.db"

var format = sqlitefile.Format{
	ApplicationID: 0x50415843, // "PAXC"
	Migrations: []string{`
		-- running: the client's running time in nanoseconds, over all its starts.
		CREATE TABLE client (running INTEGER NOT NULL) STRICT;
		INSERT INTO client VALUES (0);

		-- A removed device keeps its slot until another needs it and its charges have aged out.
		CREATE TABLE roster (device TEXT PRIMARY KEY, slot INTEGER UNIQUE, removed INTEGER NOT NULL) STRICT;

		-- The epochs that have been dealt with, as ranges. Never pruned: it is what keeps an
		-- epoch from being randomized twice, however far the wall clock is set back.
		CREATE TABLE handled (query BLOB, first INTEGER, last INTEGER NOT NULL, PRIMARY KEY (query, first)) STRICT, WITHOUT ROWID;

		-- slots is a bitmap of the devices charged, emptied once the charge has aged out.
		CREATE TABLE charges (
			query BLOB NOT NULL, name TEXT NOT NULL, analyst TEXT NOT NULL, epoch_start INTEGER NOT NULL,
			micro_epsilon INTEGER NOT NULL, running INTEGER NOT NULL, answers INTEGER NOT NULL, slots BLOB NOT NULL
		) STRICT;
		CREATE INDEX charges_by_age ON charges (running);

		CREATE TABLE outbox (
			query BLOB, epoch INTEGER, label TEXT NOT NULL, slots BLOB NOT NULL, answers BLOB NOT NULL, routes BLOB NOT NULL,
			PRIMARY KEY (query, epoch)
		) STRICT;`,
		addTotals,
		// Version 3 changes no table. An outbox label can name a kind, which an older build must not send.
		`SELECT 1`,
	},
}

// State is safe for concurrent use, by one running client.
type State struct {
	db *sql.DB
	// running returns the running time over all starts. Time since the last
	// save is lost in a crash, which only makes charges last longer.
	running func() time.Duration

	mu      sync.Mutex
	ledgers map[scheme.Unit]*ledger
}

// Create makes a new client's database.
func Create(dir string) error {
	db, err := format.Create(filepath.Join(dir, fileName))
	if err != nil {
		return err
	}
	return db.Close()
}

// Open opens the database. It never makes a new one: that would refill the
// ledger. elapsed is a clock that cannot be set.
func Open(dir string, elapsed func() time.Duration) (*State, error) {
	db, err := format.Open(filepath.Join(dir, fileName))
	if err != nil {
		return nil, unreadable(err)
	}
	db.SetMaxOpenConns(1)
	s := &State{db: db, ledgers: make(map[scheme.Unit]*ledger)}
	if err := s.load(elapsed); err != nil {
		return nil, errors.Join(unreadable(fmt.Errorf("%s: %w", filepath.Join(dir, fileName), err)), db.Close())
	}
	return s, nil
}

func unreadable(err error) error {
	return fmt.Errorf("cannot read the ledger, and a client that does not know what it has spent answers nothing; "+
		"if the file is lost, wait a day and join again with a new invite, which starts the total ε from zero: %w", err)
}

func (s *State) load(elapsed func() time.Duration) error {
	var check string
	if err := s.db.QueryRow(`PRAGMA quick_check(1)`).Scan(&check); err != nil {
		return err
	}
	if check != "ok" {
		return fmt.Errorf("the file is damaged: %s", check)
	}
	var before time.Duration
	if err := s.db.QueryRow(`SELECT running FROM client`).Scan(&before); err != nil {
		return err
	}
	started := elapsed()
	s.running = func() time.Duration { return before + elapsed() - started }
	return errors.Join(s.loadCharges(), s.loadTotals())
}

// Close closes the database.
func (s *State) Close() error { return s.db.Close() }

// packSlots turns a list of slots into a bitmap.
func packSlots(slots []uint32) []byte {
	bitmap := []byte{}
	for _, slot := range slots {
		for int(slot/8) >= len(bitmap) {
			bitmap = binary.LittleEndian.AppendUint64(bitmap, 0)
		}
		bitmap[slot/8] |= 1 << (slot % 8)
	}
	return bitmap
}

// unpackSlots returns a bitmap's slots in ascending order.
func unpackSlots(bitmap []byte) []uint32 {
	var slots []uint32
	for slot := range uint32(8 * len(bitmap)) {
		if bitmap[slot/8]&(1<<(slot%8)) != 0 {
			slots = append(slots, slot)
		}
	}
	return slots
}
