package register

import (
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/roles/durable"
	"privapprox/roles/internal/sqlitefile"
)

// Two clients with one slot would each lose answers as duplicates of the other's.
// So the first free slot is kept twice: in the register, and in a file beside it
// that outlives its loss. The file is written second, and so is never ahead.
const (
	slotsFile    = "slots.json"
	slotsVersion = 1
)

type slotsNote struct {
	Version int   `json:"version"`
	Free    int64 `json:"first_free"`
}

// readNoted returns the first free slot according to the file.
func readNoted(dir string) (free int64, found bool, err error) {
	path := filepath.Join(dir, slotsFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, false, nil
	} else if err != nil {
		return 0, false, err
	}
	var note slotsNote
	if err := json.Unmarshal(data, &note); err != nil {
		return 0, false, fmt.Errorf("%s is damaged; delete it if %s is whole: %w", path, fileName, err)
	}
	return note.Free, true, protocol.CheckVersion(path, note.Version, slotsVersion)
}

// note brings the file up to a first free slot that the register has committed.
func (r *Register) note(free int64) error {
	noted, found, err := readNoted(r.dir)
	if err != nil || (found && noted >= free) {
		return err
	}
	data, err := json.Marshal(slotsNote{slotsVersion, free})
	if err != nil {
		return err
	}
	return durable.Replace(filepath.Join(r.dir, slotsFile), data)
}

const firstFreeSlot = `SELECT max(
	coalesce((SELECT max(first_slot + slots) FROM certificates), 0),
	coalesce((SELECT cursor FROM cursors WHERE name = 'first free slot'), 0))`

// FirstFree returns the slot that the next certificate would start at.
func (r *Register) FirstFree() (int64, error) { return r.firstFree(r.db.QueryRow(firstFreeSlot)) }

func (r *Register) firstFree(row *sql.Row) (free int64, err error) {
	if err := row.Scan(&free); err != nil {
		return 0, err
	}
	noted, _, err := readNoted(r.dir)
	return max(free, noted), err
}

// SkipSlots makes Issue pass over the next n slots, which a lost copy of the register may have given out.
func (r *Register) SkipSlots(n int64) error {
	free, err := r.FirstFree()
	if err != nil {
		return err
	}
	return r.SkipTo(free + n)
}

// SkipTo makes Issue pass over every slot before a given one.
func (r *Register) SkipTo(free int64) error {
	_, err := r.db.Exec(`INSERT INTO cursors VALUES ('first free slot', ?1) ON CONFLICT DO UPDATE SET cursor = ?1 WHERE cursor < ?1`, free)
	if err != nil {
		return err
	}
	return r.note(free)
}

// Issue gives a new certificate the next free slots of the fleet, has it
// signed, and stores it.
func (r *Register) Issue(c *fleet.Certificate, sign func(*fleet.Certificate) (protocol.Signed, error)) (signed protocol.Signed, err error) {
	err = sqlitefile.Transact(r.db, func(tx *sql.Tx) error {
		free, err := r.firstFree(tx.QueryRow(firstFreeSlot))
		if err != nil {
			return err
		}
		c.FirstSlot = uint64(free)
		if signed, err = sign(c); err != nil {
			return err
		}
		return put(tx, c, signed)
	})
	if err != nil {
		return nil, err
	}
	return signed, r.note(int64(c.FirstSlot) + int64(c.Slots))
}

// Newest returns the last client whose slots end at or before a given slot, and
// where they end. The client is empty if there is none.
func (r *Register) Newest(before int64) (client string, end int64, err error) {
	err = r.db.QueryRow(`SELECT client, first_slot + slots FROM certificates WHERE first_slot + slots <= ?
		ORDER BY first_slot + slots DESC LIMIT 1`, before).Scan(&client, &end)
	if errors.Is(err, sql.ErrNoRows) {
		return "", 0, nil
	}
	return client, end, err
}

// Check fails if an aggregator's folder has lost its register, or holds an older
// copy of it. expected says that other files show there to have been one.
func Check(dir string, expected bool) error {
	noted, found, err := readNoted(dir)
	if err != nil || (!found && !expected) {
		return err
	}
	path := filepath.Join(dir, fileName)
	lost := func(how string) error {
		return fmt.Errorf("%s %s, so new clients would get slots that others hold; stop the aggregator, "+
			`put back the newest copy of the file if there is one, and run "privapprox recover --dir %s"`, path, how, dir)
	}
	if info, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return lost("is missing")
	} else if err == nil && info.Size() == 0 {
		return lost("is empty")
	}
	db, err := format.Open(path)
	if err != nil {
		return fmt.Errorf(`%w; if it is damaged, delete it and run "privapprox recover --dir %s"`, err, dir)
	}
	defer db.Close()
	var free int64
	if err := db.QueryRow(firstFreeSlot).Scan(&free); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if free < noted {
		return lost("lacks certificates that were issued")
	}
	return nil
}
