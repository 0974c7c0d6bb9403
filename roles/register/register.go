// Package register stores client certificates: for the fleet's owner and the
// aggregator all that were issued, and for a proxy the renewals to hand out.
package register

import (
	"database/sql"
	"errors"
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/roles/internal/sqlitefile"
)

var format = sqlitefile.Format{
	ApplicationID: 0x50415852, // "PAXR"
	Migrations: []string{`
		-- number grows with every change, so that a reader can ask for what is new.
		CREATE TABLE certificates (
			number INTEGER PRIMARY KEY AUTOINCREMENT, client TEXT NOT NULL UNIQUE, cell TEXT NOT NULL,
			first_slot INTEGER NOT NULL, slots INTEGER NOT NULL, expires INTEGER NOT NULL, signed BLOB NOT NULL
		) STRICT;
		CREATE INDEX certificates_by_end ON certificates (first_slot + slots);`,
	},
}

// Register is safe for concurrent use, by several processes too.
type Register struct{ db *sql.DB }

// Open opens the register in a state folder, making it if need be.
func Open(dir string) (*Register, error) {
	db, err := format.Create(filepath.Join(dir, "certificates.db"))
	if err != nil {
		return nil, err
	}
	return &Register{db}, nil
}

// Close closes the register.
func (r *Register) Close() error { return r.db.Close() }

// Issue gives a new certificate the next free slots of the fleet, has it
// signed, and stores it.
func (r *Register) Issue(c *fleet.Certificate, sign func(*fleet.Certificate) (protocol.Signed, error)) (signed protocol.Signed, err error) {
	err = sqlitefile.Transact(r.db, func(tx *sql.Tx) error {
		if err := tx.QueryRow(`SELECT coalesce(max(first_slot + slots), 0) FROM certificates`).Scan(&c.FirstSlot); err != nil {
			return err
		}
		if signed, err = sign(c); err != nil {
			return err
		}
		return put(tx, c, signed)
	})
	return signed, err
}

// put stores a certificate, unless the client has one that lasts as long.
func put(tx *sql.Tx, c *fleet.Certificate, signed protocol.Signed) error {
	_, err := tx.Exec(`
		REPLACE INTO certificates (client, cell, first_slot, slots, expires, signed) SELECT ?1, ?2, ?3, ?4, ?5, ?6
		WHERE NOT EXISTS (SELECT 1 FROM certificates WHERE client = ?1 AND expires >= ?5)`,
		c.Client.String(), c.Cell, c.FirstSlot, c.Slots, c.Expires.UnixMilli(), []byte(signed))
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
