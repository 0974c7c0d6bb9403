package aggregator

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
)

const (
	maxSteps = 100_000
	// minSample is the fewest epochs of a step that are read. Fewer would say
	// too little about how epochs differ.
	minSample = 10
	// pilotEpochs are read to learn what an epoch costs.
	pilotEpochs = 64
	// cheapEpochs are read in full whatever sample is asked for, since a sample
	// can miss a peak. They are over a year of half hours.
	cheapEpochs = 20_000
)

// span is the epochs of a history. Steps start at origin + k·step, and are cut
// to [from, until).
type span struct {
	origin, step, from, until query.Epoch
	notes                     []string // how it differs from what was asked
}

func (s *span) stepEnd(from query.Epoch) query.Epoch {
	return min(s.until, s.origin+floorTo(from-s.origin, s.step)+s.step)
}

func (s *span) note(format string, args ...any) {
	s.notes = append(s.notes, fmt.Sprintf(format, args...))
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }

func checkHistory(q *query.Query, h *wire.History) error {
	switch {
	case h.Step < 0 || h.Step%q.Every != 0:
		below := max(h.Step/q.Every, 1) * q.Every
		return protocol.Invalidf("step %q is not a multiple of the query's every, %q; use %q or %q", h.Step, q.Every, below, below+q.Every)
	case h.Timezone != "" && h.By == "":
		return protocol.Invalidf("a time zone goes with history by %q or %q; add one, or remove the zone", estimate.ByHour, estimate.ByWeekday)
	case !(h.Sample >= 0 && h.Sample <= 1):
		return protocol.Invalidf("sample is %v; use a fraction above 0 and up to 1", h.Sample)
	case !h.From.IsZero() && !h.To.IsZero() && !h.From.Before(h.To):
		return protocol.Invalidf("from (%s) is not before to (%s); give an earlier from or a later to", stamp(h.From), stamp(h.To))
	}
	return nil
}

// spanOf fits a request to a query that began at first and has the epochs from
// kept up to next.
func spanOf(q *query.Query, h *wire.History, first, kept, next query.Epoch) (span, error) {
	if err := checkHistory(q, h); err != nil {
		return span{}, err
	}
	s := span{origin: kept, until: next, step: query.Epoch(h.Step / q.Every)}
	onEpoch := func(name string, t time.Time) query.Epoch {
		epoch := q.EpochAt(t)
		if epoch >= kept && epoch < next && !q.Start(epoch).Equal(t) {
			s.note("Epochs last %s, so the range's %s is rounded down to %s.", q.Every, name, stamp(q.Start(epoch)))
		}
		return epoch
	}
	if !h.From.IsZero() {
		s.origin = onEpoch("start", h.From)
	}
	if !h.To.IsZero() {
		s.until = min(next, onEpoch("end", h.To))
	}
	s.from = max(s.origin, kept)
	if kept > first && (h.From.IsZero() || s.origin < kept) {
		s.notes = append(s.notes, prunedNote(q, kept))
	}
	switch {
	case first == next:
		s.note("There is nothing in this range: no epoch of the query has closed.")
	case kept >= next:
		s.note("There is nothing in this range: none of the query's epochs is kept.")
	case s.from >= s.until:
		s.note("There is nothing in this range: the query has whole epochs from %s to %s.", stamp(q.Start(kept)), stamp(q.Start(next)))
	case s.origin < first && kept == first:
		s.note("The query began at %s, so the range starts there.", stamp(q.Start(first)))
	}
	if s.from >= s.until {
		return s, nil
	}
	if !h.To.IsZero() && q.EpochAt(h.To) > next {
		s.note("The last closed epoch ends at %s, so the range ends there.", stamp(q.Start(next)))
	}
	if s.step == 0 {
		s.origin = s.from
		s.step = s.until - s.from
	}
	if steps := (s.until-1-s.origin)/s.step - (s.from-s.origin)/s.step + 1; steps > maxSteps {
		enough := protocol.Duration((s.until-s.from)/(maxSteps-1)+1) * q.Every
		return span{}, protocol.Invalidf("that is %d steps, and the most is %d; shorten the range, or use a step of %q or more",
			steps, maxSteps, enough)
	}
	return s, nil
}

// history sends one window for each step, hour or weekday of a range of closed epochs.
func (r *reader) history(l *liveQuery, h *wire.History, send func(*wire.Reply) error) error {
	kept, err := r.store.KeptFrom(l.id)
	if err != nil {
		return err
	}
	state := l.snapshot()
	q := state.entry.Query
	first := state.entry.Latest().First
	var folded *fold
	if h.By != "" {
		if folded, err = newFold(q.Query, h); err != nil {
			return err
		}
	}
	s, err := spanOf(q.Query, h, first, max(first, kept), state.next)
	if err != nil {
		return err
	}
	switch epochs, sampled := s.until-s.from, h.Sample > 0 && h.Sample < 1; {
	case folded != nil && (sampled || h.Within > 0):
		s.note("History by %s reads every epoch, with no sample or time limit.", h.By)
	case epochs > 0 && epochs <= cheapEpochs && sampled:
		s.note("A sample can miss a peak, so it is drawn only from more than %d epochs; this range has %d.", cheapEpochs, epochs)
	}
	if err := sendNotes(s.notes, send); err != nil {
		return err
	}
	windows := slider{store: r.store, query: q, manifests: r.env.Directory.History()}
	if folded != nil {
		return windows.profile(folded, s.from, s.until, send)
	}
	fraction, err := windows.fraction(&s, h, r.env.Clock.Running)
	if err != nil {
		return err
	}
	return windows.steps(&s, fraction, send)
}

func sendNotes(notes []string, send func(*wire.Reply) error) error {
	for _, note := range notes {
		if err := send(&wire.Reply{Note: note}); err != nil {
			return err
		}
	}
	return nil
}

// steps sends a span's windows, each from that fraction of its epochs.
func (s *slider) steps(span *span, fraction float64, send func(*wire.Reply) error) error {
	for from := span.from; from < span.until; {
		until := span.stepEnd(from)
		// The small term keeps 0.07 × 100 from rounding up to 8.
		window, err := s.sampled(from, until, max(minSample, query.Epoch(math.Ceil(fraction*float64(until-from)-1e-9))))
		reply := &wire.Reply{Window: window}
		if pruned, ok := errors.AsType[*prunedError](err); ok {
			reply.Note = prunedNote(s.query.Query, pruned.kept)
			until = pruned.kept
		} else if err != nil {
			return err
		}
		if err := send(reply); err != nil {
			return err
		}
		from = until
	}
	return nil
}

// fraction returns how much of each step to read. A time budget is turned into
// a fraction beforehand, by timing a pilot sample that is then thrown away.
// Reading until time ran out would favour the epochs that are quick to read.
func (s *slider) fraction(span *span, h *wire.History, running func() time.Duration) (float64, error) {
	fraction := h.Sample
	epochs := span.until - span.from
	if fraction == 0 || epochs <= cheapEpochs {
		fraction = 1
	}
	if h.Within <= 0 || epochs <= pilotEpochs {
		return fraction, nil
	}
	began := running()
	if _, err := s.sampled(span.from, span.until, pilotEpochs); err != nil {
		if _, pruned := errors.AsType[*prunedError](err); !pruned {
			return 0, err
		}
	}
	spent := running() - began
	whole := float64(max(spent, 1)) / pilotEpochs * float64(epochs)
	return min(fraction, max(0, float64(h.Within.Std()-spent)/whole)), nil
}

// sampled is window from n epochs drawn at random, or from all if it has no more.
func (s *slider) sampled(from, until, n query.Epoch) (*estimate.Window, error) {
	if n >= until-from {
		return s.window(from, until)
	}
	sample := estimate.NewSample(s.query.ID, s.query.Query, from, until)
	if err := s.store.EpochsAt(s.query.ID, draw(from, until, n), s.withoutThinPanes(sample.Add)); err != nil {
		return nil, err
	}
	if err := s.stillKept(from); err != nil {
		return nil, err
	}
	window, err := sample.Window()
	return &window, err
}

// draw picks n epochs of [from, until), every set being equally likely (Floyd's algorithm).
func draw(from, until, n query.Epoch) []query.Epoch {
	drawn := make(map[query.Epoch]bool, n)
	for last := until - n; last < until; last++ {
		pick := from + rand.N(last-from+1) //nolint:gosec // no secret depends on it
		if drawn[pick] {
			pick = last
		}
		drawn[pick] = true
	}
	return slices.Sorted(maps.Keys(drawn))
}
