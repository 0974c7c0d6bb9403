package state

import (
	"database/sql"
	"encoding/json"
	"errors"

	"privapprox/protocol/query"
	"privapprox/roles/client/internal/parcel"
	"privapprox/roles/internal/sqlitefile"
)

// ErrHandled is Record's error for an epoch that was recorded before.
var ErrHandled = errors.New("the epoch has been answered already")

const isHandled = `SELECT EXISTS (SELECT 1 FROM handled WHERE query = ?1 AND first <= ?2 AND last >= ?2)`

// Handled reports whether an epoch has been recorded.
func (s *State) Handled(id query.ID, epoch query.Epoch) (handled bool, err error) {
	err = s.db.QueryRow(isHandled, id[:], epoch).Scan(&handled)
	return handled, err
}

// Record stores an epoch's charge, shares and routes in one transaction, and
// succeeds at most once for an epoch. Nothing may be sent before it has. A
// parcel with no answers still uses up the epoch, so that a restart is not a
// second chance to be sampled.
func (s *State) Record(q *query.Signed, charge *Charge, p *parcel.Parcel) error {
	label, err := json.Marshal(p.Label)
	if err != nil {
		return err
	}
	id, epoch := q.ID[:], p.Header.Epoch
	return sqlitefile.Transact(s.db, func(tx *sql.Tx) error {
		if err := markHandled(tx, id, epoch); err != nil {
			return err
		}
		if _, err := tx.Exec(`UPDATE client SET running = ?`, s.running()); err != nil || len(p.Slots) == 0 {
			return err
		}
		if _, err := tx.Exec(`INSERT INTO charges VALUES (?, ?, ?, ?, ?, ?, ?, ?, 'epsilon')`, id, q.Name, q.Analyst.String(),
			q.Start(epoch).UnixMilli(), charge.MicroEpsilon, charge.at, len(p.Slots), charge.slots); err != nil {
			return err
		}
		_, err := tx.Exec(`INSERT INTO outbox VALUES (?, ?, ?, ?, ?, ?)`, id, epoch, string(label), packSlots(p.Slots), p.Answers, p.Routes)
		return err
	})
}

func markHandled(tx *sql.Tx, id []byte, epoch query.Epoch) error {
	var handled bool
	if err := tx.QueryRow(isHandled, id, epoch).Scan(&handled); err != nil {
		return err
	}
	if handled {
		return ErrHandled
	}
	_, err := tx.Exec(`
		INSERT INTO handled VALUES (?1, coalesce((SELECT first FROM handled WHERE query = ?1 AND last = ?2 - 1), ?2), ?2)
		ON CONFLICT DO UPDATE SET last = ?2`, id, epoch)
	return err
}

// SaveRoutes stores the routes that a failover added.
func (s *State) SaveRoutes(p *parcel.Parcel) error {
	_, err := s.db.Exec(`UPDATE outbox SET routes = ? WHERE query = ? AND epoch = ?`, p.Routes, p.Header.Query[:], p.Header.Epoch)
	return err
}

// Discard deletes a parcel that is delivered, or never will be. Its charge stays.
func (s *State) Discard(p *parcel.Parcel) error {
	_, err := s.db.Exec(`DELETE FROM outbox WHERE query = ? AND epoch = ?`, p.Header.Query[:], p.Header.Epoch)
	return errors.Join(err, s.Scrub())
}

// Scrub leaves no copy on disk of discarded shares, which XOR to their answers.
func (s *State) Scrub() error { return sqlitefile.Scrub(s.db) }

// Parcels returns what was recorded and not discarded.
func (s *State) Parcels() ([]*parcel.Parcel, error) {
	var parcels []*parcel.Parcel
	err := sqlitefile.Each(s.db, func(row *sql.Rows) error {
		p := new(parcel.Parcel)
		var label, slots []byte
		if err := row.Scan(&label, &slots, &p.Answers, &p.Routes); err != nil {
			return err
		}
		p.Slots = unpackSlots(slots)
		if err := json.Unmarshal(label, &p.Label); err != nil || !p.Whole() {
			return unreadable(errors.New("the outbox is damaged"))
		}
		parcels = append(parcels, p)
		return nil
	}, `SELECT label, slots, answers, routes FROM outbox`)
	return parcels, err
}
