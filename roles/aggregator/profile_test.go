package aggregator

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
)

func TestFoldsFollowTheZonesClocks(t *testing.T) {
	const day = 24 * time.Hour
	for _, c := range []struct {
		by, zone, from string
		every, length  time.Duration
		want, says     string // the first slots' epochs, and a note or the error
	}{
		{"hour", "Europe/Berlin", "2026-03-28T23:00:00Z", time.Hour, 23 * time.Hour, "[1 1 0 1 ", "left out"},
		{"hour", "Europe/Berlin", "2026-10-24T22:00:00Z", time.Hour, 25 * time.Hour, "[1 1 2 1 ", ""},
		{"weekday", "Europe/Berlin", "2026-10-18T22:00:00Z", time.Hour, 7*day + time.Hour, "[24 24 24 24 24 24 25]", ""},
		{"hour", "Asia/Kolkata", "2026-01-01T18:30:00Z", 30 * time.Minute, day + 30*time.Minute, "[3 2 2 ", ""},
		{"hour", "Australia/Lord_Howe", "2026-10-03T13:30:00Z", 30 * time.Minute, day - 30*time.Minute, "[2 2 1 2 ", ""},
		{"hour", "Asia/Kathmandu", "2026-01-01T00:00:00Z", 30 * time.Minute, day, "[2 2 2 ", "24 of the 48 epochs lie in two hours"},
		{"weekday", "", "2026-01-06T00:00:00Z", day, 8 * day, "[1 2 1 1 1 1 1]", ""},
		{"hour", "Asia/Kolkata", "2026-01-01T00:00:00Z", time.Hour, day, "", "use the time zone UTC"},
		{"weekday", "Europe/Berlin", "2026-01-01T00:00:00Z", day, day, "", "too long to fold"},
	} {
		q := &query.Query{Every: protocol.Duration(c.every)}
		f, err := newFold(q, &wire.History{By: c.by, Timezone: c.zone})
		check(t, err)
		from, err := time.Parse(time.RFC3339, c.from)
		check(t, err)
		epochs, notes, err := f.census(q.EpochAt(from), q.EpochAt(from.Add(c.length)))
		said := strings.Join(notes, " ")
		if errors.Is(err, protocol.ErrInvalid) {
			said = err.Error()
		}
		if !strings.HasPrefix(fmt.Sprint(epochs), c.want) || (err != nil) != (c.want == "") ||
			!strings.Contains(said, c.says) || (said == "") != (c.says == "") {
			t.Errorf("%+v gave %v, %q", c, epochs, said)
		}
	}
}

func TestFoldsThatAreRefused(t *testing.T) {
	q := &query.Query{Every: protocol.Duration(2 * time.Hour)}
	for says, h := range map[string]wire.History{
		"too long":    {By: "hour"},
		"month":       {By: "month"},
		"no step":     {By: "weekday", Step: q.Every},
		"Europe/Nowh": {By: "weekday", Timezone: "Europe/Nowhere"},
		"Local":       {By: "weekday", Timezone: "Local"},
	} {
		if _, err := newFold(q, &h); !errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), says) {
			t.Errorf("%+v gave %v", h, err)
		}
	}
}

func TestASlotAddsUpItsEpochs(t *testing.T) {
	s := storedQuery(t, 3, 96)
	f, err := newFold(s.query.Query, &wire.History{By: estimate.ByHour, Timezone: "Asia/Kolkata"})
	check(t, err)
	var slots []*estimate.Window
	var notes string
	collect := func(r *wire.Reply) error {
		notes += r.Note
		if r.Window != nil {
			slots = append(slots, r.Window)
		}
		return nil
	}
	check(t, s.profile(f, 0, 97, collect)) // Epoch 96, at 05:30, is missing.
	if len(slots) != 24 || notes != "" {
		t.Fatalf("got %d slots and %q", len(slots), notes)
	}
	var want float64
	for _, from := range []query.Epoch{3, 51} { // 01:30 in UTC, on both days
		w, err := s.window(from, from+2)
		check(t, err)
		want += w.Buckets[1].Count
	}
	seven := estimate.Profile{By: "hour", Timezone: "Asia/Kolkata", Index: 7, Label: "07:00"}
	if w := slots[7]; *w.Profile != seven || w.Status != estimate.StatusOK || w.Epochs != 4 || math.Abs(w.Buckets[1].Count-want) > 1e-6 {
		t.Errorf("07:00 is %+v, want a count of %v", w, want)
	}
	if w := slots[5]; w.Status != estimate.StatusDegraded || w.EpochsOmitted != 1 {
		t.Errorf("05:00 is %+v, want one epoch omitted", w)
	}

	check(t, s.store.Prune(t.Context(), s.query.ID, 48))
	slots = nil
	check(t, s.profile(f, 0, 96, collect))
	if w := slots[7]; w.Epochs != 2 || w.EpochsOmitted != 0 || !w.Start.Equal(s.query.Start(48)) || !strings.Contains(notes, "retention") {
		t.Errorf("after pruning, 07:00 is %+v, with %q", w, notes)
	}
}
