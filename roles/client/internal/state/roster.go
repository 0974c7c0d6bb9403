package state

import (
	"database/sql"
	"errors"
	"path/filepath"
	"slices"

	"privapprox/protocol/scheme"
	"privapprox/roles/internal/sqlitefile"
)

// Device is an entry of the roster.
type Device struct {
	ID string
	// Slot is -1 for a removed device whose slot has gone to another.
	Slot    int64
	Removed bool
}

// Roster returns every device that was ever enrolled, in order of slot.
func (s *State) Roster() ([]Device, error) { return readRoster(s.db) }

func readRoster(db *sql.DB) ([]Device, error) {
	var roster []Device
	err := sqlitefile.Each(db, func(row *sql.Rows) error {
		roster = append(roster, Device{})
		device := &roster[len(roster)-1]
		return row.Scan(&device.ID, &device.Slot, &device.Removed)
	}, `SELECT device, coalesce(slot, -1), removed FROM roster ORDER BY slot`)
	return roster, err
}

// Enrol gives a slot below the limit to each new device, and returns how many
// found none. A removed device's slot is reused once its charges have aged
// out, so that the ledger of a slot is always that of one device. A device that
// had a slot before brings its total along.
func (s *State) Enrol(devices []string, limit uint32) (turnedAway int, err error) {
	roster, err := s.Roster()
	if err != nil {
		return 0, err
	}
	free := s.freeSlots(roster, limit, len(devices))
	if len(free) == 0 {
		return len(devices), nil
	}
	used := func(slot uint32) bool { return len(roster) > 0 && int64(slot) <= roster[len(roster)-1].Slot }
	totals := make(map[scheme.Unit][]int64)
	err = sqlitefile.Transact(s.db, func(tx *sql.Tx) (err error) {
		// A slot's aged charges must reach its holder's total before it changes hands.
		if slices.ContainsFunc(free, used) {
			if err := s.save(tx); err != nil {
				return err
			}
		}
		if len(roster) == 0 {
			// Slot 0 keeps what it spent before its device had an ID.
			if _, err := tx.Exec(`UPDATE totals SET device = ? WHERE device = ''`, devices[0]); err != nil {
				return err
			}
		} else {
			for _, unit := range s.units() {
				if totals[unit], err = storedTotals(tx, unit, devices[:len(free)]); err != nil {
					return err
				}
			}
		}
		vacate, err := tx.Prepare(`UPDATE roster SET slot = NULL WHERE slot = ? AND removed`)
		if err != nil {
			return err
		}
		insert, err := tx.Prepare(`INSERT INTO roster VALUES (?, ?, 0)`)
		if err != nil {
			return err
		}
		for i, slot := range free {
			if used(slot) {
				if _, err := vacate.Exec(slot); err != nil {
					return err
				}
			}
			if _, err := insert.Exec(devices[i], slot); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for unit := range totals {
		for i, total := range totals[unit] {
			s.ledgers[unit].total.set(free[i], total)
		}
	}
	return len(devices) - len(free), nil
}

// freeSlots returns up to n slots: those never used, then those given up.
func (s *State) freeSlots(roster []Device, limit uint32, n int) []uint32 {
	s.mu.Lock()
	defer s.mu.Unlock()
	var unused uint32
	var vacant []uint32
	for _, device := range roster {
		if device.Slot < 0 {
			continue
		}
		unused = uint32(device.Slot) + 1
		if device.Removed && !s.spentToday(uint32(device.Slot)) {
			vacant = append(vacant, uint32(device.Slot))
		}
	}
	var free []uint32
	for ; unused < limit && len(free) < n; unused++ {
		free = append(free, unused)
	}
	return append(free, vacant[:min(len(vacant), n-len(free))]...)
}

// spentToday reports whether a charge in any unit still counts against a slot. The caller holds mu.
func (s *State) spentToday(slot uint32) bool {
	for unit := range s.ledgers {
		if s.ledger(unit, s.running()).spent.of(slot) != 0 {
			return true
		}
	}
	return false
}

// OutsideEdits returns a number that changes whenever another process writes to the file.
func (s *State) OutsideEdits() (edits int64, err error) {
	err = s.db.QueryRow(`PRAGMA data_version`).Scan(&edits)
	return edits, err
}

// SetRemoved removes a device or brings it back, beside a running client or
// without one, and reports whether the roster has it. Charges are by slot, and
// a device loses its slot only once they have aged out, so neither resets what
// it has spent. One that has lost its slot is enrolled afresh by its next row.
func SetRemoved(dir, device string, removed bool) (found bool, err error) {
	db, err := format.Open(filepath.Join(dir, fileName))
	if err != nil {
		return false, unreadable(err)
	}
	err = sqlitefile.Transact(db, func(tx *sql.Tx) error {
		if err := tx.QueryRow(`SELECT EXISTS (SELECT 1 FROM roster WHERE device = ?)`, device).Scan(&found); err != nil {
			return err
		}
		_, err := tx.Exec(`
			UPDATE roster SET removed = ? WHERE device = ?;
			DELETE FROM roster WHERE slot IS NULL AND NOT removed`, removed, device)
		return err
	})
	return found, errors.Join(err, db.Close())
}
