// Package register stores client certificates: for the fleet's owner and the
// aggregator all that were issued, and for a proxy the renewals to hand out.
// It is not meant for programs outside.
package register

import (
	"database/sql"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/roles/internal/sqlitefile"
)

const fileName = "certificates.db"

var format = sqlitefile.Format{
	ApplicationID: 0x50415852, // "PAXR"
	Migrations: []string{`
		-- number grows with every change, so that a reader can ask for what is new.
		CREATE TABLE certificates (
			number INTEGER PRIMARY KEY AUTOINCREMENT, client TEXT NOT NULL UNIQUE, cell TEXT NOT NULL,
			first_slot INTEGER NOT NULL, slots INTEGER NOT NULL, expires INTEGER NOT NULL, renewed INTEGER NOT NULL, signed BLOB NOT NULL
		) STRICT;
		CREATE INDEX certificates_by_end ON certificates (first_slot + slots);
		CREATE INDEX renewals ON certificates (cell, number) WHERE renewed;
		CREATE TABLE cursors (name TEXT PRIMARY KEY, cursor INTEGER NOT NULL) STRICT;`,
	},
}

// Register is safe for concurrent use, by several processes too.
type Register struct {
	db  *sql.DB
	dir string
}

// Open opens the register in a state folder, making it if need be.
func Open(dir string) (*Register, error) {
	db, err := format.Create(filepath.Join(dir, fileName))
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(2) // thousands of clients may ask a proxy at once
	return &Register{db, dir}, nil
}

// Close closes the register.
func (r *Register) Close() error { return r.db.Close() }

// Path returns the register's file.
func (r *Register) Path() string { return filepath.Join(r.dir, fileName) }

// put stores a certificate, unless the client has one that lasts as long.
func put(tx *sql.Tx, c *fleet.Certificate, signed protocol.Signed) error {
	_, err := tx.Exec(`
		REPLACE INTO certificates (client, cell, first_slot, slots, expires, renewed, signed) SELECT ?1, ?2, ?3, ?4, ?5, ?6, ?7
		WHERE NOT EXISTS (SELECT 1 FROM certificates WHERE client = ?1 AND expires >= ?5)`,
		c.Client.String(), c.Cell, c.FirstSlot, c.Slots, c.Expires.UnixMilli(), c.Renewals > 0, []byte(signed))
	return err
}

// Get returns a client's certificate, or nil.
func (r *Register) Get(client peer.ID) (protocol.Signed, error) {
	var signed []byte
	err := r.db.QueryRow(`SELECT signed FROM certificates WHERE client = ?`, client.String()).Scan(&signed)
	if errors.Is(err, sql.ErrNoRows) {
		return nil, nil
	}
	return signed, err
}

// Entry is a certificate's client, cell, number of slots and expiry.
type Entry struct {
	Client  peer.ID
	Cell    string
	Slots   int64
	Expires time.Time
}

// Entries lists every client, in the order of their invites.
func (r *Register) Entries() (entries []Entry, err error) {
	err = sqlitefile.Each(r.db, func(row *sql.Rows) error {
		var entry Entry
		var client string
		var expires int64
		if err := row.Scan(&client, &entry.Cell, &entry.Slots, &expires); err != nil {
			return err
		}
		id, err := peer.Decode(client)
		entry.Client = id
		entry.Expires = time.UnixMilli(expires).UTC()
		entries = append(entries, entry)
		return err
	}, `SELECT client, cell, slots, expires FROM certificates ORDER BY first_slot`)
	return entries, err
}

// Read returns the Entries of a state folder, which need not have a register.
func Read(dir string) ([]Entry, error) {
	if _, err := os.Stat(filepath.Join(dir, fileName)); errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	r, err := Open(dir)
	if err != nil {
		return nil, err
	}
	entries, err := r.Entries()
	return entries, errors.Join(err, r.Close())
}

// Count returns the clients and their slots, less those that are revoked.
func (r *Register) Count(revoked []peer.ID) (clients, slots int64, err error) {
	list, err := json.Marshal(append([]peer.ID{}, revoked...))
	if err != nil {
		return 0, 0, err
	}
	err = r.db.QueryRow(`SELECT count(*), coalesce(sum(slots), 0) FROM certificates
		WHERE client NOT IN (SELECT value FROM json_each(?))`, string(list)).Scan(&clients, &slots)
	return clients, slots, err
}

// SlotsByCell returns each cell's slots, less those of revoked clients.
func (r *Register) SlotsByCell(revoked []peer.ID) (map[string]int64, error) {
	list, err := json.Marshal(append([]peer.ID{}, revoked...))
	if err != nil {
		return nil, err
	}
	slots := make(map[string]int64)
	err = sqlitefile.Each(r.db, func(row *sql.Rows) error {
		var cell string
		var n int64
		err := row.Scan(&cell, &n)
		slots[cell] = n
		return err
	}, `SELECT cell, sum(slots) FROM certificates WHERE client NOT IN (SELECT value FROM json_each(?)) GROUP BY cell`, string(list))
	return slots, err
}
