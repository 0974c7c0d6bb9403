package state

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/roles/internal/sqlitefile"
)

func (c *client) hasTotals(want map[string]Total, forgot bool) {
	c.t.Helper()
	snapshot, err := Read(c.dir)
	check(c.t, err)
	maps.DeleteFunc(snapshot.Totals, func(_ string, total Total) bool { return total.Micro == 0 })
	if !maps.Equal(snapshot.Totals, want) || snapshot.Forgot != forgot {
		c.t.Fatalf("got totals %v, forgot %t; want %v, %t", snapshot.Totals, snapshot.Forgot, want, forgot)
	}
}

// Five devices take turns in three slots, through crashes and months of running time.
func TestTheTotalCapHoldsForEachDeviceWhateverItsSlot(t *testing.T) {
	const limit = 60
	c, random, model := newClient(t), rand.New(rand.NewPCG(5, 6)), make(map[string]Total)
	refusals, moves, lastSlot := 0, 0, make(map[string]int64)
	for epoch := range query.Epoch(120) {
		c.elapsed += time.Duration(random.IntN(40)) * time.Hour
		device := fmt.Sprint(random.IntN(5))
		known, err := SetRemoved(c.dir, device, random.IntN(2) == 0)
		check(t, err)
		if !known {
			_, err = c.Enrol([]string{device}, 3)
			check(t, err)
		}
		roster, err := c.Roster()
		check(t, err)
		cost := 1 + random.Int64N(3)
		var asked, want []uint32
		for _, d := range slices.DeleteFunc(roster, func(d Device) bool { return d.Removed }) {
			if last, had := lastSlot[d.ID]; had && last != d.Slot {
				moves++
			}
			lastSlot[d.ID] = d.Slot
			asked = append(asked, uint32(d.Slot))
			if spent := model[d.ID].Micro + cost; spent <= limit {
				want = append(want, uint32(d.Slot))
				model[d.ID] = Total{Micro: spent}
			}
		}
		caps := Caps{Day: math.MaxInt64, Total: limit}
		c.Release(c.Reserve(asked, scheme.LocalEpsilon, cost, caps, 0).Charge)
		r := c.Reserve(asked, scheme.LocalEpsilon, cost, caps, 0)
		if !slices.Equal(r.Slots, want) || r.OverTotal != len(asked)-len(want) {
			t.Fatalf("epoch %d: got %+v, want slots %v", epoch, r, want)
		}
		check(t, c.Record(hourly, r.Charge, newEntry(epoch, r.Slots)))
		refusals += r.OverTotal
		switch random.IntN(8) {
		case 0:
			c.crash()
		case 1:
			check(t, c.Save())
		}
	}
	c.hasTotals(model, false)
	if refusals == 0 || moves == 0 {
		t.Errorf("%d refusals and %d changes of slot test too little", refusals, moves)
	}
}

func TestALoneDeviceKeepsItsTotalWhenItGetsAnID(t *testing.T) {
	c := newClient(t)
	c.answer(1, 3, 0)
	c.elapsed += 40 * Day
	check(t, c.Save())
	c.answer(2, 4, 0)
	c.hasTotals(map[string]Total{"": {Micro: 7}}, false)
	_, err := c.Enrol([]string{"a"}, 1)
	check(t, err)
	c.hasTotals(map[string]Total{"a": {Micro: 7}}, false)
	for range 2 {
		if r := c.Reserve([]uint32{0}, scheme.LocalEpsilon, 1, Caps{Day: 10, Total: 7}, 0); r.OverTotal != 1 {
			t.Errorf("got %+v", r)
		}
		c.crash()
	}
}

// Each file has a charge of 3 that has lost its bitmap, and one of 4 to slot 0 that still counts.
func TestVersion1IsUpgradedWithWhatItRemembers(t *testing.T) {
	for name, test := range map[string]struct {
		roster  string
		running time.Duration
		handled int
		want    map[string]Total
		forgot  bool
	}{
		"lone":            {"", 5 * Day, 9, map[string]Total{"": {7, 0}}, false},
		"named":           {"('a', 0, 0)", 40 * Day, 2, map[string]Total{"a": {7, 0}}, false},
		"gateway":         {"('a', 0, 0), ('b', NULL, 1)", 5 * Day, 2, map[string]Total{"a": {7, 3}, "b": {3, 3}}, false},
		"charges deleted": {"", 40 * Day, 3, map[string]Total{"": {7, 0}}, true},
	} {
		t.Run(name, func(t *testing.T) {
			c := &client{t: t, dir: t.TempDir()}
			released := sqlitefile.Format{ApplicationID: format.ApplicationID, Migrations: format.Migrations[:1]}
			db, err := released.Create(filepath.Join(c.dir, fileName))
			check(t, err)
			_, err = db.Exec(`
				UPDATE client SET running = ?;
				INSERT INTO handled VALUES (x'01', 1, ?);
				INSERT INTO charges VALUES (x'01', 'n', 'a', 0, 3, ?, 1, x''), (x'01', 'n', 'a', 0, 4, ?, 1, x'01')`,
				test.running, test.handled, test.running-2*Day, test.running)
			check(t, err)
			if test.roster != "" {
				_, err = db.Exec(`INSERT INTO roster VALUES ` + test.roster)
				check(t, err)
			}
			check(t, db.Close())
			c.hasTotals(test.want, test.forgot)

			c.start()
			defer c.Close()
			if r := c.Reserve([]uint32{0}, scheme.LocalEpsilon, 1, Caps{Day: 10, Total: 7}, 0); r.OverTotal != 1 || c.MostSpent(scheme.LocalEpsilon) != 4 {
				t.Errorf("got %+v, with %d spent in the last day", r, c.MostSpent(scheme.LocalEpsilon))
			}
			c.elapsed += 40 * Day
			check(t, c.Save())
			c.hasTotals(test.want, test.forgot)
		})
	}
}

// BenchmarkSave folds an hour's charges of a large gateway into its totals.
func BenchmarkSave(b *testing.B) {
	for _, devices := range []int{15_000, 150_000} {
		b.Run(fmt.Sprint(devices), func(b *testing.B) {
			c := newClient(b)
			ids, slots := make([]string, devices), make([]uint32, devices)
			for i := range ids {
				ids[i], slots[i] = fmt.Sprint("meter-", i), uint32(i)
			}
			_, err := c.Enrol(ids, uint32(devices))
			check(b, err)
			for epoch := query.Epoch(0); b.Loop(); epoch++ {
				b.StopTimer()
				c.answer(epoch, 1, slots...)
				c.elapsed += Day
				b.StartTimer()
				check(b, c.Save())
			}
		})
	}
}

func TestEachUnitHasItsOwnLedger(t *testing.T) {
	const other scheme.Unit = "other"
	c := newClient(t)
	caps := Caps{Day: 10, Total: 15}
	r := c.Reserve([]uint32{0}, other, 9, caps, 0)
	check(t, c.Record(hourly, r.Charge, newEntry(1, r.Slots)))
	if len(c.answer(2, 4, 0)) != 1 {
		t.Error("a charge in another unit used up the cap on ε")
	}
	c.crash()
	if epsilon, spent := c.MostSpent(scheme.LocalEpsilon), c.MostSpent(other); epsilon != 4 || spent != 9 {
		t.Errorf("after a restart, %d of ε and %d of the other unit are spent; want 4 and 9", epsilon, spent)
	}
	snapshot, err := Read(c.dir)
	check(t, err)
	if snapshot.Spent()[0] != 4 || snapshot.Totals[""].Micro != 4 {
		t.Errorf("the snapshot of ε is %+v, want 4 spent", snapshot)
	}
	c.elapsed += Day
	check(t, c.Save())
	c.crash()
	if c.Reserve([]uint32{0}, other, 7, caps, 0).OverTotal != 1 {
		t.Error("the other unit's total was forgotten")
	}
	if len(c.Reserve([]uint32{0}, scheme.LocalEpsilon, 10, caps, 0).Slots) != 1 {
		t.Error("the other unit's total counts as ε")
	}
}
