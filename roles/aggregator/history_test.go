package aggregator

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"strings"
	"testing"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/store"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// storedQuery closes synthetic half-hourly epochs, from epoch 0, in a real store.
func storedQuery(t testing.TB, buckets int, epochs query.Epoch) *slider {
	t.Helper()
	s, err := store.Open(t.TempDir())
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	q := &query.Signed{Raw: []byte{0}, Query: &query.Query{Name: "use", Every: protocol.Duration(30 * time.Minute), MaxBuckets: 1, Buckets: make([]query.Bucket, buckets)}}
	check(t, s.Append(0, store.Document{ID: q.ID, Query: q.Raw, Plan: []byte{0}}))
	params, err := mechanism.BestSubset(2, buckets)
	check(t, err)
	for e := range epochs {
		pane := estimate.Pane{Revision: 1, Mechanism: params, S: mechanism.One / 2, Answers: 5000, Ones: make([]int64, buckets+1)}
		for i := range pane.Ones {
			pane.Ones[i] = 400 + int64(e)*int64(i+1)%300
		}
		check(t, s.CloseEpoch(q.ID, &estimate.Epoch{Epoch: e, Answers: 5000, Revision: 1, Mechanism: params, S: []mechanism.Prob{pane.S}, Panes: []estimate.Pane{pane}}, nil))
	}
	return &slider{store: s, query: q}
}

func TestSpans(t *testing.T) {
	q := &query.Query{Every: protocol.Duration(time.Hour)}
	at := func(hours float64) time.Time { return time.Unix(int64(hours*3600), 0) }
	for _, c := range []struct {
		h           wire.History
		kept        query.Epoch
		steps, says string
	}{
		{wire.History{}, 10, "10-20 ", ""},
		{wire.History{From: at(7), Step: 4 * q.Every}, 10, "10-11 11-15 15-19 19-20 ", "began at"},
		{wire.History{From: at(11.5), To: at(14.5)}, 10, "11-14 ", "rounded down"},
		{wire.History{From: at(10), To: at(30), Step: 5 * q.Every}, 12, "12-15 15-20 ", "retention"},
		{wire.History{From: at(25)}, 10, "", "nothing in this range"},
	} {
		s, err := spanOf(q, &c.h, 10, c.kept, 20)
		var steps string
		for from := s.from; from < s.until; from = s.stepEnd(from) {
			steps += fmt.Sprintf("%d-%d ", from, s.stepEnd(from))
		}
		if notes := strings.Join(s.notes, " "); err != nil || steps != c.steps || !strings.Contains(notes, c.says) || (notes == "") != (c.says == "") {
			t.Errorf("%+v gave %q, %q, %v", c.h, steps, notes, err)
		}
	}
	for _, h := range []wire.History{{Step: q.Every / 2}, {Step: q.Every}, {Sample: 2}, {From: at(2), To: at(1)}} {
		if _, err := spanOf(q, &h, 0, 0, maxSteps+1); !errors.Is(err, protocol.ErrInvalid) {
			t.Errorf("%+v gave %v", h, err)
		}
	}
}

func TestEverySampleIsEquallyLikely(t *testing.T) {
	const runs, sets = 20000, 10
	seen := map[[2]query.Epoch]float64{}
	for range runs {
		seen[[2]query.Epoch(draw(-2, 3, 2))]++
	}
	for set, n := range seen { // Six standard errors: a false alarm in 10⁷ runs.
		if len(seen) != sets || math.Abs(n-runs/sets) > 6*math.Sqrt(runs*0.1*0.9) {
			t.Errorf("%v was drawn %v times, among %d sets", set, n, len(seen))
		}
	}
}

func TestATimeBudgetSetsTheSampleBeforehand(t *testing.T) {
	s, whole := storedQuery(t, 3, 100), &span{step: 100, until: 100}
	var now time.Duration
	running := func() time.Duration { now += pilotEpochs * time.Millisecond; return now } // 1 ms an epoch
	for within, want := range map[int]int{1: minSample, pilotEpochs + 30: 30, 1000: 0} {
		fraction, err := s.fraction(whole, &wire.History{Within: protocol.Duration(time.Duration(within) * time.Millisecond)}, running)
		got := -1
		err = errors.Join(err, s.steps(whole, fraction, func(r *wire.Reply) error { got = r.Window.EpochsSampled; return nil }))
		if err != nil || got != want {
			t.Errorf("within %d ms, %d epochs were sampled (%v); want %d", within, got, err, want)
		}
	}
}

func TestPruningUnderAReader(t *testing.T) {
	s := storedQuery(t, 3, 100)
	want, _ := s.window(5, 15)
	_, _ = s.window(0, 10)
	if err := s.store.Prune(t.Context(), s.query.ID, 5); err != nil {
		t.Fatal(err)
	}
	if got, err := s.window(5, 15); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("sliding past pruned epochs gave %+v (%v), want %+v", got, err, want)
	}
	for _, fraction := range []float64{1, 0.5} {
		kept, _ := s.store.KeptFrom(s.query.ID)
		var got string
		err := s.steps(&span{origin: kept, from: kept, step: 20, until: kept + 60}, fraction, func(r *wire.Reply) error {
			if w := r.Window; w != nil {
				got += fmt.Sprintf("%d-%d %d, ", s.query.EpochAt(w.Start)-kept, s.query.EpochAt(w.End)-kept, w.EpochsOmitted)
			} else {
				got += "note, "
			}
			return s.store.Prune(t.Context(), s.query.ID, kept+25)
		})
		if err != nil || got != "0-20 0, note, 25-40 0, 40-60 0, " {
			t.Errorf("reading %v of the epochs gave %s (%v)", fraction, got, err)
		}
	}
}

// BenchmarkHistory answers a year of half-hourly epochs from SQLite.
func BenchmarkHistory(b *testing.B) {
	const year = 365 * 48
	for _, buckets := range []int{11, 100} {
		b.Run(fmt.Sprintf("buckets=%d", buckets), func(b *testing.B) {
			stored := storedQuery(b, buckets, year)
			for _, c := range []struct {
				name     string
				step     query.Epoch
				fraction float64
			}{{"whole", year, 1}, {"daily", 48, 1}, {"tenth", year, 0.1}} {
				b.Run(c.name, func(b *testing.B) {
					for b.Loop() {
						fresh := slider{store: stored.store, query: stored.query}
						if err := fresh.steps(&span{step: c.step, until: year}, c.fraction, func(*wire.Reply) error { return nil }); err != nil {
							b.Fatal(err)
						}
					}
				})
			}
		})
	}
}
