package state

import (
	"database/sql"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"privapprox/protocol/scheme"
	"privapprox/roles/internal/sqlitefile"
)

// A device's total is its row in the table totals, plus the charges that still
// have their bitmap of slots. fold moves a charge from the second to the first,
// so recording an answer writes nothing for each device.

// addTotals is format version 2.
var addTotals = `
	-- unit names what an amount counts: millionths of ε, or 10⁻¹² of ρ. Each is a ledger of its own.
	ALTER TABLE charges ADD COLUMN unit TEXT NOT NULL DEFAULT 'epsilon';
	CREATE INDEX unfolded_charges ON charges (running) WHERE slots != x'';

	-- Never pruned. It goes by device, so a total outlasts its slot; a lone device without an ID is ''.
	-- assumed is the part of micro that version 1 may have charged to other devices instead.
	CREATE TABLE totals (
		unit TEXT, device TEXT, micro INTEGER NOT NULL, assumed INTEGER NOT NULL, PRIMARY KEY (unit, device)
	) STRICT, WITHOUT ROWID;
	INSERT INTO totals ` + totalsOfVersion1 + `;

	-- forgot: version 1 may have deleted charges, which no total holds.
	ALTER TABLE client ADD COLUMN forgot INTEGER NOT NULL DEFAULT 0;
	UPDATE client SET forgot = ` + version1Forgot

// totalsOfVersion1 counts every charge that has lost its bitmap against every
// device, which is exact where there is one device and otherwise too much.
const totalsOfVersion1 = `
	SELECT 'epsilon' AS unit, device, micro, iif((SELECT count(*) FROM roster) > 1, micro, 0) AS assumed
	FROM (SELECT sum(micro_epsilon) AS micro FROM charges WHERE slots = x''),
		(SELECT device FROM roster UNION ALL SELECT '' WHERE NOT EXISTS (SELECT 1 FROM roster))
	WHERE micro > 0`

// version1Forgot is true if the client ran for longer than version 1 kept a
// charge, 30 days, and has dealt with an epoch of which no charge is left.
var version1Forgot = fmt.Sprintf(`running > %d AND
	(SELECT total(last - first + 1) FROM handled) > (SELECT count(*) FROM charges)`, 30*24*time.Hour)

// fold adds a unit's charges that have aged out by now to the totals, and empties their bitmaps.
func fold(tx *sql.Tx, unit scheme.Unit, now time.Duration) error {
	const aged = `unit = ? AND running <= ? AND slots != x''`
	bySlot, err := sumCharges(tx, aged, unit, now-Day)
	if err != nil || len(bySlot) == 0 {
		return err
	}
	list, err := json.Marshal(bySlot)
	if err != nil {
		return err
	}
	_, err = tx.Exec(`
		INSERT INTO totals
		SELECT ?, coalesce(device, ''), value, 0 FROM json_each(?) LEFT JOIN roster ON slot = key WHERE value > 0
		ON CONFLICT DO UPDATE SET micro = min(micro, 0x7fffffffffffffff - excluded.micro) + excluded.micro;
		UPDATE charges SET slots = x'' WHERE `+aged, unit, string(list), unit, now-Day)
	return err
}

// querier is a database or a transaction.
type querier interface {
	Query(statement string, args ...any) (*sql.Rows, error)
}

// sumCharges returns the sum of the charges that meet a condition, by slot.
func sumCharges(db querier, condition string, args ...any) (amounts, error) {
	rows, err := db.Query(`SELECT micro_epsilon, slots FROM charges WHERE `+condition, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var sums amounts
	for rows.Next() {
		var charge Charge
		if err := rows.Scan(&charge.amount, &charge.slots); err != nil {
			return nil, err
		}
		sums.add(&charge, +1)
	}
	return sums, rows.Err()
}

// Total is all that a device has spent of one unit.
type Total struct {
	Micro int64
	// Assumed is the part of it that may have been other devices'.
	Assumed int64
}

// readTotals returns the total of every device that has one, by ID.
func readTotals(db *sql.DB, unit scheme.Unit, roster []Device) (map[string]Total, error) {
	totals := make(map[string]Total, len(roster))
	err := sqlitefile.Each(db, func(row *sql.Rows) error {
		var device string
		var total Total
		err := row.Scan(&device, &total.Micro, &total.Assumed)
		totals[device] = total
		return err
	}, `SELECT device, micro, assumed FROM totals WHERE unit = ?`, unit)
	if err != nil {
		return nil, err
	}
	unfolded, err := sumCharges(db, `unit = ? AND slots != x''`, unit)
	for _, device := range slotted(roster) {
		total := totals[device.ID]
		total.Micro = plus(total.Micro, unfolded.of(uint32(device.Slot)))
		totals[device.ID] = total
	}
	return totals, err
}

// slotted returns the devices that hold a slot. With an empty roster, that is a
// lone device without an ID in slot 0.
func slotted(roster []Device) []Device {
	if len(roster) == 0 {
		return []Device{{}}
	}
	return slices.DeleteFunc(slices.Clone(roster), func(d Device) bool { return d.Slot < 0 })
}

func (s *State) loadTotals() error {
	roster, err := s.Roster()
	if err != nil {
		return err
	}
	err = sqlitefile.Each(s.db, func(row *sql.Rows) error {
		var unit scheme.Unit
		err := row.Scan(&unit)
		s.ledger(unit, s.running())
		return err
	}, `SELECT unit FROM charges UNION SELECT unit FROM totals`)
	if err != nil {
		return err
	}
	for unit, l := range s.ledgers {
		totals, err := readTotals(s.db, unit, roster)
		if err != nil {
			return err
		}
		for _, device := range slotted(roster) {
			l.total.set(uint32(device.Slot), totals[device.ID].Micro)
		}
	}
	return nil
}

// storedTotals returns a unit's totals of devices that hold no slot, in their order.
func storedTotals(tx *sql.Tx, unit scheme.Unit, devices []string) ([]int64, error) {
	stored, err := tx.Prepare(`SELECT coalesce(max(micro), 0) FROM totals WHERE unit = ? AND device = ?`)
	if err != nil {
		return nil, err
	}
	totals := make([]int64, len(devices))
	for i, device := range devices {
		if err := stored.QueryRow(unit, device).Scan(&totals[i]); err != nil {
			return nil, err
		}
	}
	return totals, nil
}
