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

// Caps are the most micro-ε that a device may spend in any day, and ever.
type Caps struct{ Day, Total int64 }

// Reservation is the outcome of Reserve.
type Reservation struct {
	Charge *Charge
	// Slots are those charged.
	Slots []uint32
	// OverTotal counts those left out by the cap on the total, and OverDay the rest.
	OverTotal, OverDay int
}

// Reserve charges each of the slots that can afford it under the caps. The
// charge counts at once and is stored by Record.
//
// It comes before the SQL runs: otherwise, near the cap, the faster of two
// queries would win, and which one a device answers would depend on its data.
//
// The caller promises not to call Record for the time held. The charge is dated
// as late as the last that ages out in that time, and takes its room, so a query
// that fills the daily cap loses no epoch to a charge that was a moment late.
func (s *State) Reserve(slots []uint32, microEpsilon int64, caps Caps, held time.Duration) Reservation {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.running()
	s.age(now)
	charge := &Charge{MicroEpsilon: microEpsilon, at: now}
	var freed amounts
	for _, old := range s.charges {
		if old.at+Day > now+held {
			break
		}
		freed.add(old, +1)
		charge.at = max(charge.at, old.at+Day)
	}
	r := Reservation{Charge: charge, Slots: make([]uint32, 0, len(slots))}
	for _, slot := range slots {
		switch {
		case s.total.of(slot)+microEpsilon > caps.Total:
			r.OverTotal++
		case s.spent.of(slot)-freed.of(slot)+microEpsilon > caps.Day:
			r.OverDay++
		default:
			r.Slots = append(r.Slots, slot)
		}
	}
	charge.slots = packSlots(r.Slots)
	s.count(charge)
	s.total.add(charge, +1)
	return r
}

// Release takes back a charge whose answers were neither stored nor sent.
func (s *State) Release(charge *Charge) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if i := slices.Index(s.charges, charge); i >= 0 {
		s.charges = slices.Delete(s.charges, i, i+1)
		s.spent.add(charge, -1)
		s.total.add(charge, -1)
	}
}

// MostSpent returns the most micro-ε that any one device has spent in the last day.
func (s *State) MostSpent() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.age(s.running())
	if len(s.spent) == 0 {
		return 0
	}
	return slices.Max(s.spent)
}

// amounts holds micro-ε by slot. Slots beyond its end have none.
type amounts []int64

func (a *amounts) of(slot uint32) int64 {
	if int(slot) >= len(*a) {
		return 0
	}
	return (*a)[slot]
}

func (a *amounts) set(slot uint32, micro int64) {
	if missing := int(slot) + 1 - len(*a); missing > 0 {
		*a = append(*a, make([]int64, missing)...)
	}
	(*a)[slot] = micro
}

func (a *amounts) add(charge *Charge, sign int64) {
	for _, slot := range unpackSlots(charge.slots) {
		a.set(slot, a.of(slot)+sign*charge.MicroEpsilon)
	}
}

// count puts a charge among those of the last day, in order of age.
func (s *State) count(charge *Charge) {
	i := len(s.charges)
	for i > 0 && s.charges[i-1].at > charge.at {
		i--
	}
	s.charges = slices.Insert(s.charges, i, charge)
	s.spent.add(charge, +1)
}

func (s *State) age(now time.Duration) {
	for ; len(s.charges) > 0 && now-s.charges[0].at >= Day; s.charges = s.charges[1:] {
		s.spent.add(s.charges[0], -1)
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

// Save stores the running time, and prunes old charges once the totals hold them.
func (s *State) Save() error { return sqlitefile.Transact(s.db, s.save) }

func (s *State) save(tx *sql.Tx) error {
	now := s.running()
	if err := fold(tx, now); err != nil {
		return err
	}
	_, err := tx.Exec(`UPDATE client SET running = ?; DELETE FROM charges WHERE running < ?`, now, now-keptFor)
	return err
}
