package aggregator

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"
	_ "time/tzdata" // a container may have no zone files

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
)

// fold sorts a query's epochs into slots: the hours of the day, or the weekdays, on the clocks of a zone.
type fold struct {
	query  *query.Query
	by     string
	zone   *time.Location
	slots  int
	length protocol.Duration // of a slot, unless the clocks change in it
}

func newFold(q *query.Query, h *wire.History) (*fold, error) {
	f := &fold{query: q, by: h.By, slots: 24, length: protocol.Duration(time.Hour)}
	if h.By == estimate.ByWeekday {
		f.slots = 7
		f.length *= 24
	}
	var err error
	f.zone, err = time.LoadLocation(cmp.Or(h.Timezone, "UTC"))
	switch {
	case h.By != estimate.ByHour && h.By != estimate.ByWeekday:
		return nil, protocol.Invalidf("history cannot be folded by %.40q; use %q or %q", h.By, estimate.ByHour, estimate.ByWeekday)
	case h.Step != 0:
		return nil, protocol.Invalidf("history by %s takes no step; remove one of them", h.By)
	case err != nil || f.zone == time.Local: // The analyst cannot know the aggregator's own zone.
		return nil, protocol.Invalidf(`unknown time zone %.60q; use a name like "Europe/Berlin" or "UTC"`, h.Timezone)
	case q.Every > f.length:
		return nil, protocol.Invalidf("the query's epochs last %s, too long to fold by %s; that needs a query whose every is at most %q",
			q.Every, h.By, f.length)
	}
	return f, nil
}

func (f *fold) slotAt(t time.Time) int {
	if f.by == estimate.ByHour {
		return t.In(f.zone).Hour()
	}
	return (int(t.In(f.zone).Weekday()) + 6) % 7
}

// slotOf returns the slot that holds an epoch's middle.
func (f *fold) slotOf(e query.Epoch) int {
	return f.slotAt(f.query.Start(e).Add(f.query.Every.Std() / 2))
}

func (f *fold) profile(slot int) estimate.Profile {
	label := fmt.Sprintf("%02d:00", slot)
	if f.by == estimate.ByWeekday {
		label = time.Weekday((slot + 1) % 7).String()
	}
	return estimate.Profile{By: f.by, Timezone: f.zone.String(), Index: slot, Label: label}
}

// census counts each slot's epochs, stored or not, and says where the slots are not what their
// labels suggest. It refuses epochs that lie in two slots and are over half as long as one.
func (f *fold) census(from, until query.Epoch) (epochs []int, notes []string, err error) {
	epochs = make([]int, f.slots)
	straddling := 0
	for e := from; e < until; e++ {
		epochs[f.slotOf(e)]++
		if f.slotAt(f.query.Start(e)) != f.slotAt(f.query.Start(e+1).Add(-1)) {
			straddling++
		}
	}
	every := f.query.Every
	if straddling > 0 && every > f.length/2 {
		advice := fmt.Sprintf("a query whose every is at most %q", f.length/2)
		if every == f.length {
			advice = "the time zone UTC, or " + advice
		}
		return nil, nil, protocol.Invalidf("the query's epochs last %s and can lie in two %ss in %s, so they are too long to fold; use %s",
			every, f.by, f.zone, advice)
	}
	if straddling > 0 {
		notes = append(notes, fmt.Sprintf("In %s, %d of the %d epochs lie in two %ss. Each counts for the one that holds its middle.",
			f.zone, straddling, until-from, f.by))
	}
	if slices.Contains(epochs, 0) {
		notes = append(notes, fmt.Sprintf("The range does not reach every %s, so some are left out.", f.by))
	}
	return epochs, notes, nil
}

// profile sends a window for each slot that has an epoch from from up to until. It reads the epochs once.
func (s *slider) profile(f *fold, from, until query.Epoch, send func(*wire.Reply) error) error {
	if from >= until {
		return nil
	}
	epochs, notes, err := f.census(from, until)
	if err != nil {
		return err
	}
	sums := make([]*estimate.Sum, f.slots)
	for slot := range sums {
		sums[slot] = estimate.NewSum(s.query.ID, s.query.Query)
	}
	add := func(e *estimate.Epoch) error { return sums[f.slotOf(e.Epoch)].Add(e) }
	if err := s.store.Epochs(s.query.ID, from, until, s.withoutThinPanes(add)); err != nil {
		return err
	}
	err = s.stillKept(from)
	if pruned, ok := errors.AsType[*prunedError](err); ok {
		if err := send(&wire.Reply{Note: prunedNote(s.query.Query, pruned.kept)}); err != nil {
			return err
		}
		return s.profile(f, pruned.kept, until, send)
	} else if err != nil {
		return err
	}
	if err := sendNotes(notes, send); err != nil {
		return err
	}
	for slot, sum := range sums {
		if epochs[slot] == 0 {
			continue
		}
		if err := send(&wire.Reply{Window: new(sum.Slot(from, until, epochs[slot], f.profile(slot)))}); err != nil {
			return err
		}
	}
	return nil
}
