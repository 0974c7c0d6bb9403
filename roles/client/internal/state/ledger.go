package state

import (
	"database/sql"
	"maps"
	"math"
	"slices"
	"time"

	"privapprox/protocol/scheme"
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
	unit   scheme.Unit
	amount int64
	at     time.Duration // running time
	slots  []byte        // bitmap
}

// Caps are the most that a device may spend of one unit in any day, and ever.
type Caps struct{ Day, Total int64 }

// Reservation is the outcome of Reserve.
type Reservation struct {
	Charge *Charge
	// Slots are those charged.
	Slots []uint32
	// OverTotal counts those left out by the cap on the total, and OverDay the rest.
	OverTotal, OverDay int
}

// A ledger is the spending in one unit.
type ledger struct {
	spent   amounts   // in the last day
	total   amounts   // ever, by the device that holds the slot
	charges []*Charge // those counted in spent, oldest first
}

// ledger returns a unit's ledger, without the charges that have aged out by now. The caller holds mu.
func (s *State) ledger(unit scheme.Unit, now time.Duration) *ledger {
	l := s.ledgers[unit]
	if l == nil {
		l = new(ledger)
		s.ledgers[unit] = l
	}
	for ; len(l.charges) > 0 && now-l.charges[0].at >= Day; l.charges = l.charges[1:] {
		l.spent.add(l.charges[0], -1)
	}
	return l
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
func (s *State) Reserve(slots []uint32, unit scheme.Unit, amount int64, caps Caps, held time.Duration) Reservation {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.running()
	l := s.ledger(unit, now)
	charge := &Charge{unit: unit, amount: amount, at: now}
	var freed amounts
	for _, old := range l.charges {
		if old.at+Day > now+held {
			break
		}
		freed.add(old, +1)
		charge.at = max(charge.at, old.at+Day)
	}
	r := Reservation{Charge: charge, Slots: make([]uint32, 0, len(slots))}
	for _, slot := range slots {
		switch {
		case plus(l.total.of(slot), amount) > caps.Total:
			r.OverTotal++
		case l.spent.of(slot)-freed.of(slot)+amount > caps.Day:
			r.OverDay++
		default:
			r.Slots = append(r.Slots, slot)
		}
	}
	charge.slots = packSlots(r.Slots)
	l.count(charge)
	l.total.add(charge, +1)
	return r
}

// Release takes back a charge whose answers were neither stored nor sent.
func (s *State) Release(charge *Charge) {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := s.ledgers[charge.unit]
	if i := slices.Index(l.charges, charge); i >= 0 {
		l.charges = slices.Delete(l.charges, i, i+1)
		l.spent.add(charge, -1)
		l.total.add(charge, -1)
	}
}

// MostSpent returns the most of a unit that any one device has spent in the last day.
func (s *State) MostSpent(unit scheme.Unit) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := s.ledger(unit, s.running())
	if len(l.spent) == 0 {
		return 0
	}
	return slices.Max(l.spent)
}

// amounts holds an amount for each slot. Slots beyond its end have none.
type amounts []int64

func (a *amounts) of(slot uint32) int64 {
	if int(slot) >= len(*a) {
		return 0
	}
	return (*a)[slot]
}

func (a *amounts) set(slot uint32, amount int64) {
	if missing := int(slot) + 1 - len(*a); missing > 0 {
		*a = append(*a, make([]int64, missing)...)
	}
	(*a)[slot] = amount
}

func (a *amounts) add(charge *Charge, sign int64) {
	for _, slot := range unpackSlots(charge.slots) {
		a.set(slot, plus(a.of(slot), sign*charge.amount))
	}
}

// plus stops at the largest amount, which a total without a cap can reach. In ρ
// that is an ε of nine million.
func plus(amount, more int64) int64 {
	if more > 0 && amount > math.MaxInt64-more {
		return math.MaxInt64
	}
	return amount + more
}

// count puts a charge among those of the last day, in order of age.
func (l *ledger) count(charge *Charge) {
	i := len(l.charges)
	for i > 0 && l.charges[i-1].at > charge.at {
		i--
	}
	l.charges = slices.Insert(l.charges, i, charge)
	l.spent.add(charge, +1)
}

func (s *State) loadCharges() error {
	return sqlitefile.Each(s.db, func(row *sql.Rows) error {
		charge := new(Charge)
		if err := row.Scan(&charge.unit, &charge.amount, &charge.at, &charge.slots); err != nil {
			return err
		}
		s.ledger(charge.unit, s.running()).count(charge)
		return nil
	}, `SELECT unit, micro_epsilon, running, slots FROM charges WHERE running > ? ORDER BY running`, s.running()-Day)
}

// units returns every unit in which anything was ever charged.
func (s *State) units() []scheme.Unit {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.ledgers))
}

// Save stores the running time, and prunes old charges once the totals hold them.
func (s *State) Save() error { return sqlitefile.Transact(s.db, s.save) }

func (s *State) save(tx *sql.Tx) error {
	now := s.running()
	for _, unit := range s.units() {
		if err := fold(tx, unit, now); err != nil {
			return err
		}
	}
	_, err := tx.Exec(`UPDATE client SET running = ?; DELETE FROM charges WHERE running < ?`, now, now-keptFor)
	return err
}
