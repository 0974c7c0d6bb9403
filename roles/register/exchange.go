package register

import (
	"database/sql"
	"errors"
	"fmt"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/roles/internal/sqlitefile"
)

// PageSize is the most certificates that travel in one message.
const PageSize = 2000

// Add stores each certificate that outlasts its client's present one. Those of
// revoked clients count too, since their slots are never given out again.
func (r *Register) Add(history *fleet.History, certificates []protocol.Signed) error {
	if len(certificates) == 0 {
		return nil
	}
	if len(certificates) > PageSize {
		return fmt.Errorf("%d certificates are over the limit of %d at a time", len(certificates), PageSize)
	}
	return sqlitefile.Transact(r.db, func(tx *sql.Tx) error {
		for _, signed := range certificates {
			c, signer, err := protocol.Open[fleet.Certificate](signed, protocol.KindCertificate)
			if err != nil {
				return err
			}
			if signer != history.Fleet() {
				return errors.New("a certificate belongs to another fleet")
			}
			if err := put(tx, c, signed); err != nil {
				return err
			}
		}
		return nil
	})
}

// Page returns the certificates stored since a cursor, 0 at first, and the
// cursor for the next page.
func (r *Register) Page(after int64) ([]protocol.Signed, int64, error) {
	return r.page(after, `SELECT number, signed FROM certificates WHERE number > ? ORDER BY number LIMIT ?`, after, PageSize)
}

// Renewals is Page for the renewed certificates of one cell.
func (r *Register) Renewals(cell string, after int64) ([]protocol.Signed, int64, error) {
	return r.page(after, `SELECT number, signed FROM certificates WHERE renewed AND cell = ? AND number > ?
		ORDER BY number LIMIT ?`, cell, after, PageSize)
}

func (r *Register) page(after int64, statement string, args ...any) (page []protocol.Signed, next int64, err error) {
	next = after
	err = sqlitefile.Each(r.db, func(row *sql.Rows) error {
		var signed []byte
		err := row.Scan(&next, &signed)
		page = append(page, signed)
		return err
	}, statement, args...)
	return page, next, err
}

// LastChange returns the highest cursor that Page or Renewals has given.
func (r *Register) LastChange() (number int64, err error) {
	err = r.db.QueryRow(`SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'certificates'`).Scan(&number)
	return number, err
}

// SkipChanges numbers further changes from after a cursor, so that they reach
// those who have read that far in a lost copy of the register.
func (r *Register) SkipChanges(after int64) error {
	last, err := r.LastChange()
	if err != nil || last >= after {
		return err
	}
	return sqlitefile.Transact(r.db, func(tx *sql.Tx) error {
		_, err := tx.Exec(`DELETE FROM sqlite_sequence WHERE name = 'certificates';
			INSERT INTO sqlite_sequence VALUES ('certificates', ?)`, after)
		return err
	})
}

// Cursor returns how far an exchange with some other register has come, and
// whether it has begun.
func (r *Register) Cursor(name string) (cursor int64, set bool, err error) {
	err = r.db.QueryRow(`SELECT cursor FROM cursors WHERE name = ?`, name).Scan(&cursor)
	if errors.Is(err, sql.ErrNoRows) {
		return 0, false, nil
	}
	return cursor, err == nil, err
}

// SetCursor stores what Cursor returns.
func (r *Register) SetCursor(name string, cursor int64) error {
	_, err := r.db.Exec(`REPLACE INTO cursors VALUES (?, ?)`, name, cursor)
	return err
}
