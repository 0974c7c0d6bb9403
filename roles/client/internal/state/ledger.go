package state

import (
	"database/sql"
	"slices"
	"time"

	"privapprox/roles/internal/sqlitefile"
)

const (
	// Day is how long a charge counts, in running time.
	Day = 24 * time.Hour
	// keptFor is how long a charge is still shown to the owner.
	keptFor = 30 * Day
)

// Charge is the cost of one epoch's answers, the same for each device in it.
type Charge struct {
	MicroEpsilon int64
	at           time.Duration // running time
	slots        []byte        // bitmap
}

// Reserve charges each of the slots that can afford it under a daily cap, and
// returns those. The charge counts at once and is stored by Record.
//
// It comes before the SQL runs: otherwise, near the cap, the faster of two
// queries would win, and which one a device answers would depend on its data.
func (s *State) Reserve(slots []uint32, microEpsilon, microCap int64) (*Charge, []uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.age()
	affordable := slices.DeleteFunc(slices.Clone(slots), func(slot uint32) bool {
		return s.spentBy(slot)+microEpsilon > microCap
	})
	charge := &Charge{MicroEpsilon: microEpsilon, at: s.running(), slots: packSlots(affordable)}
	s.count(charge)
	return charge, affordable
}

// Release takes back a charge whose answers were neither stored nor sent.
func (s *State) Release(charge *Charge) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if i := slices.Index(s.charges, charge); i >= 0 {
		s.charges = slices.Delete(s.charges, i, i+1)
		s.add(charge, -1)
	}
}

// MostSpent returns the most micro-ε that any one device has spent in the last day.
func (s *State) MostSpent() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.age()
	if len(s.spent) == 0 {
		return 0
	}
	return slices.Max(s.spent)
}

func (s *State) spentBy(slot uint32) int64 {
	if int(slot) >= len(s.spent) {
		return 0
	}
	return s.spent[slot]
}

func (s *State) count(charge *Charge) {
	if missing := 8*len(charge.slots) - len(s.spent); missing > 0 {
		s.spent = append(s.spent, make([]int64, missing)...)
	}
	s.charges = append(s.charges, charge)
	s.add(charge, +1)
}

func (s *State) add(charge *Charge, sign int64) {
	for _, slot := range unpackSlots(charge.slots) {
		s.spent[slot] += sign * charge.MicroEpsilon
	}
}

func (s *State) age() {
	for now := s.running(); len(s.charges) > 0 && now-s.charges[0].at >= Day; s.charges = s.charges[1:] {
		s.add(s.charges[0], -1)
	}
}

func (s *State) loadCharges() error {
	return sqlitefile.Each(s.db, func(row *sql.Rows) error {
		charge := new(Charge)
		if err := row.Scan(&charge.MicroEpsilon, &charge.at, &charge.slots); err != nil {
			return err
		}
		s.count(charge)
		return nil
	}, `SELECT micro_epsilon, running, slots FROM charges WHERE running > ? ORDER BY running`, s.running()-Day)
}

// Save stores the running time, and prunes old charges.
func (s *State) Save() error {
	return sqlitefile.Transact(s.db, func(tx *sql.Tx) error {
		now := s.running()
		_, err := tx.Exec(`
			UPDATE client SET running = ?;
			UPDATE charges SET slots = x'' WHERE running BETWEEN ? AND ? AND slots != x'';
			DELETE FROM charges WHERE running < ?`,
			now, now-2*Day, now-Day, now-keptFor)
		return err
	})
}
