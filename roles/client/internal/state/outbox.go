package state

import (
	"database/sql"
	"encoding/json"
	"errors"

	"privapprox/protocol/query"
	"privapprox/roles/client/internal/outbox"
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
// succeeds at most once for an epoch. Nothing may be sent before it has. An
// entry with no answers still uses up the epoch, so that a restart is not a
// second chance to be sampled.
func (s *State) Record(q *query.Signed, charge *Charge, e *outbox.Entry) error {
	label, err := json.Marshal(e.Label)
	if err != nil {
		return err
	}
	id := q.ID[:]
	epoch := e.Header.Epoch
	return sqlitefile.Transact(s.db, func(tx *sql.Tx) error {
		if err := markHandled(tx, id, epoch); err != nil {
			return err
		}
		if _, err := tx.Exec(`UPDATE client SET running = ?`, s.running()); err != nil || len(e.Slots) == 0 {
			return err
		}
		if _, err := tx.Exec(`INSERT INTO charges VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)`, id, q.Name, q.Analyst.String(),
			q.Start(epoch).UnixMilli(), charge.amount, charge.at, len(e.Slots), charge.slots, charge.unit); err != nil {
			return err
		}
		_, err := tx.Exec(`INSERT INTO outbox VALUES (?, ?, ?, ?, ?, ?)`, id, epoch, string(label), packSlots(e.Slots), e.Answers, e.Routes)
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
func (s *State) SaveRoutes(e *outbox.Entry) error {
	_, err := s.db.Exec(`UPDATE outbox SET routes = ? WHERE query = ? AND epoch = ?`, e.Routes, e.Header.Query[:], e.Header.Epoch)
	return err
}

// Discard deletes an entry that is delivered, or never will be. Its charge stays.
func (s *State) Discard(e *outbox.Entry) error {
	_, err := s.db.Exec(`DELETE FROM outbox WHERE query = ? AND epoch = ?`, e.Header.Query[:], e.Header.Epoch)
	return errors.Join(err, s.Scrub())
}

// Scrub leaves no copy on disk of discarded shares, which XOR to their answers.
func (s *State) Scrub() error { return sqlitefile.Scrub(s.db) }

// Outbox returns what was recorded and not discarded.
func (s *State) Outbox() ([]*outbox.Entry, error) {
	var entries []*outbox.Entry
	err := sqlitefile.Each(s.db, func(row *sql.Rows) error {
		e := new(outbox.Entry)
		var label, slots []byte
		if err := row.Scan(&label, &slots, &e.Answers, &e.Routes); err != nil {
			return err
		}
		e.Slots = unpackSlots(slots)
		if err := json.Unmarshal(label, &e.Label); err != nil || !e.Whole() {
			return unreadable(errors.New("the outbox is damaged"))
		}
		entries = append(entries, e)
		return nil
	}, `SELECT label, slots, answers, routes FROM outbox`)
	return entries, err
}
