package estimate

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var (
	sets  = must(mechanism.BestSubset(2, 3))
	coins = mechanism.Params{Kind: mechanism.TwoCoin, P: mechanism.One / 2, Q: mechanism.One / 2} // a = ¾, b = ¼, v = ¾
)

func newQuery(buckets int, edit func(*query.Query)) *query.Query {
	q := &query.Query{Name: "use", Every: protocol.Duration(30 * time.Minute), MaxBuckets: 1}
	for i := range buckets {
		q.Buckets = append(q.Buckets, query.Bucket{Label: fmt.Sprint("b", i)})
	}
	if edit != nil {
		edit(q)
	}
	return q
}

func stratify(q *query.Query) { q.Strata = &query.Strata{By: "heating", Values: []string{"electric"}} }

func windowOf(t *testing.T, q *query.Query, epochs ...*Epoch) Window {
	t.Helper()
	sum := NewSum(query.ID{}, q)
	for _, e := range epochs {
		if err := sum.Add(e); err != nil {
			t.Fatal(err)
		}
	}
	return sum.Window(epochs[0].Epoch, epochs[len(epochs)-1].Epoch+1)
}

// sample has π = 0.3, 0.5 and −0.1, which leaves 0.3 without a value.
func sample(number query.Epoch) *Epoch {
	return &Epoch{
		Epoch: number, Answers: 100, SmallestGroup: 30, Revision: 1, Mechanism: coins, S: []mechanism.Prob{mechanism.One / 2},
		Panes: []Pane{{Revision: 1, Mechanism: coins, S: mechanism.One / 2, Answers: 100, Ones: []int64{40, 50, 20}}},
	}
}

func TestWorkedExample(t *testing.T) {
	const t99 = 1.9842169516
	lossy := sample(0)
	lossy.Lost = 10
	invert := windowOf(t, newQuery(3, func(q *query.Query) { q.Invert = true }), sample(0))
	population := func(n int64) Bucket {
		return windowOf(t, newQuery(3, func(q *query.Query) { q.Population = n }), lossy).Buckets[0]
	}
	plain := windowOf(t, newQuery(3, nil), sample(0))
	for name, c := range map[string]struct {
		got                                                  Bucket
		count, variance, fraction, fractionVariance, widened float64
	}{
		"plain":            {plain.Buckets[0], 60, 400 * (0.15 + 0.75), 0.3, (0.105 + 0.75) / 100, 0},
		"negative":         {plain.Buckets[2], -20, 400 * 0.75, -0.1, 0.75 / 100, 0},
		"no value":         {*plain.NoValue, 60, 400 * (0.15 + 2.25), 0.3, (0.105 + 2.25) / 100, 0},
		"inverted":         {invert.Buckets[0], 140, 400 * (0.35 + 0.75), 0.7, (0.105 + 0.75) / 100, 0},
		"lost":             {windowOf(t, newQuery(3, nil), lossy).Buckets[0], 60, 1.1 * 1.1 * 400 * ((1-0.5/1.1)*0.3 + 0.75), 0.3, ((1-0.5/1.1)*0.21 + 0.75) / 100, 6},
		"population":       {population(1000), 300, 1e6 * 0.00939, 0.3, (0.9*0.21 + 0.75) / 100, 0},
		"population below": {population(50), 15, 2500 * 0.0075, 0.3, 0.0075, 0},
	} {
		want := []float64{c.count, t99*math.Sqrt(c.variance) + c.widened, c.fraction, t99 * math.Sqrt(c.fractionVariance)}
		got := []float64{c.got.Count, c.got.CountError, c.got.Fraction, c.got.FractionError}
		if !slices.EqualFunc(got, want, func(a, b float64) bool { return math.Abs(a-b) < 1e-6 }) {
			t.Errorf("%s: got %v, want %v", name, got, want)
		}
	}
}

func TestMinBatchAndStatus(t *testing.T) {
	few := &Epoch{Epoch: 1, Rejected: 2, SmallestGroup: 9, Revision: 2, Mechanism: sets, S: []mechanism.Prob{mechanism.ProbOf(0.6)},
		Panes: []Pane{{Mechanism: sets, S: 1, Answers: 29, Ones: make([]int64, 4)}}}
	few.ApplyMinBatch(30)
	const want = `{"query":"00000000000000000000000000000000","name":"use","start":"1970-01-01T00:30:00Z","end":"1970-01-01T01:00:00Z",` +
		`"status":"too_few","answers":29,"rejected":2,"incomplete":0,"epochs":0,"epochs_omitted":1,"confidence":0.95,` +
		`"plan":{"revision":2,"mechanism":"subset","s":0.6},"privacy":{"epsilon":2,"epsilon_per_day":96,"epsilon_zk":null,` +
		`"epsilon_dp":null,"epsilon_shuffled":null,"delta":0.000001,"smallest_group":9},"buckets":[],"no_value":null}`
	q := newQuery(3, nil)
	if got := string(must(json.Marshal(windowOf(t, q, few)))); got != want || few.Panes != nil {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	// Two-coin's ε is 2·ln 3 = 2.197224…, and subset has no ε_zk.
	if w := windowOf(t, q, sample(0), few); w.Status != StatusDegraded || w.Answers != 100 || w.Plan.Revision != 2 ||
		w.Privacy.Epsilon != 2.19723 || w.Privacy.EpsilonZK != nil || w.Privacy.SmallestGroup != 9 {
		t.Errorf("with an omitted epoch: %+v", w)
	}
	unsealed := sample(1)
	unsealed.Degraded = true
	for want, epochs := range map[string][]*Epoch{"ok 2 0": {sample(0), sample(1)}, "degraded 2 0": {sample(0), unsealed}, "degraded 2 1": {sample(0), sample(2)}} {
		if w := windowOf(t, q, epochs...); fmt.Sprint(w.Status, " ", w.Epochs, w.EpochsOmitted) != want {
			t.Errorf("got %+v, want %s", w, want)
		}
	}
}

func TestSlidingEqualsSummingAfresh(t *testing.T) {
	for _, edit := range []func(*query.Query){stratify, func(q *query.Query) { q.Population = 777 }} {
		q, r := newQuery(3, edit), mechanism.NewSeededRandom(1)
		sum := NewSum(query.ID{}, q)
		var epochs []*Epoch
		for n := range 200 {
			e := &Epoch{Epoch: query.Epoch(n), Lost: int64(r.IntN(3)), Degraded: n%17 == 0, SmallestGroup: int64(r.IntN(9) * 1000),
				Revision: uint32(n / 9), Mechanism: []mechanism.Params{sets, coins}[n/9%2], S: []mechanism.Prob{mechanism.ProbOf(0.3)}}
			for stratum := range q.StratumCount() {
				e.Panes = append(e.Panes, cohort{stratum, e.Mechanism, 0.3, [4]int{r.IntN(300), 20, 0, 9}}.answer(n/9, r))
			}
			e.ApplyMinBatch(20)
			if epochs = append(epochs, e); sum.Add(e) != nil || len(epochs) > 5 && sum.Remove(epochs[0]) != nil {
				t.Fatalf("cannot slide to epoch %d", n)
			}
			epochs = epochs[max(0, len(epochs)-5):]
			if got, want := sum.Window(epochs[0].Epoch, e.Epoch+1), windowOf(t, q, epochs...); !reflect.DeepEqual(got, want) {
				t.Fatalf("slid   %+v\nafresh %+v", got, want)
			}
		}
	}
}

func TestFixedIsExact(t *testing.T) {
	var f fixed
	f.add(-0.25)
	for _, x := range []float64{0x1p69, -0x1p31, 1e15 + 0.5, 1.0 / 3} {
		f.add(x)
		if got := f.float(); math.Abs(got-(x-0.25)) > 0x1p-32 {
			t.Errorf("−0.25 + %v = %v", x, got)
		}
		if f.add(-x); f.float() != -0.25 {
			t.Errorf("%v left %v", x, f.float())
		}
	}
}

func TestBadEpochsChangeNothing(t *testing.T) {
	sum := NewSum(query.ID{}, newQuery(3, nil))
	if err := sum.Add(sample(0)); err != nil {
		t.Fatal(err)
	}
	before := sum.Window(0, 1)
	for name, edit := range map[string]func(*Epoch){
		"repeated and changed": func(e *Epoch) { e.Epoch, e.Lost = 0, 1 },
		"stratum":              func(e *Epoch) { e.Panes[0].Stratum = 1 },
		"s = 0":                func(e *Epoch) { e.Panes[0].S = 0 },
		"bits":                 func(e *Epoch) { e.Panes[0].Ones = []int64{1} },
		"ones":                 func(e *Epoch) { e.Panes[0].Ones[0] = 101 },
		"overflow":             func(e *Epoch) { e.Panes[0].S, e.Panes[0].Mechanism.P = 1, 1 },
		"no rates":             func(e *Epoch) { e.S = nil },
	} {
		e := sample(1)
		if edit(e); sum.Add(e) == nil || sum.Remove(e) == nil || !reflect.DeepEqual(sum.Window(0, 1), before) {
			t.Errorf("%s was accepted, or changed the sum", name)
		}
	}
}

func TestStoredEpoch(t *testing.T) {
	e := sample(-5)
	e.Degraded, e.Rejected, e.Incomplete, e.Lost = true, 1, 2, 3
	if version := must(e.MarshalBinary())[0]; version != 1 {
		t.Errorf("an epoch without a failover has version %d, which earlier releases cannot read", version)
	}
	e.FailedOver = 4
	data := must(e.MarshalBinary())
	var got Epoch
	if err := got.UnmarshalBinary(data); err != nil || !reflect.DeepEqual(&got, e) {
		t.Errorf("got %+v, %v", got, err)
	}
	for i := range data {
		damaged := slices.Clone(data)
		damaged[i] ^= 4
		if got.UnmarshalBinary(damaged) == nil || got.UnmarshalBinary(data[:i]) == nil {
			t.Errorf("damage at byte %d went unseen", i)
		}
	}
	data[0] = epochVersion + 1
	if err := got.UnmarshalBinary(data); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("a newer version: %v", err)
	}
}

func FuzzUnmarshalBinary(f *testing.F) {
	seed := must(sample(3).MarshalBinary())
	f.Add(seed[:len(seed)-checksumSize])
	f.Fuzz(func(t *testing.T, data []byte) {
		var e, again Epoch
		if e.UnmarshalBinary(binary.BigEndian.AppendUint32(slices.Clone(data), crc32.ChecksumIEEE(data))) != nil {
			return
		}
		if err := again.UnmarshalBinary(must(e.MarshalBinary())); err != nil || !reflect.DeepEqual(e, again) {
			t.Fatalf("%+v came back as %+v, %v", e, again, err)
		}
		if sum := NewSum(query.ID{}, newQuery(3, stratify)); sum.Add(&e) == nil {
			must(json.Marshal(sum.Window(0, 1))) // It fails on NaN and infinity.
		}
	})
}

// BenchmarkYear decodes and sums 17,520 epochs of 100 buckets.
func BenchmarkYear(b *testing.B) {
	params, q := must(mechanism.BestSubset(2, 100)), newQuery(100, nil)
	var stored [][]byte
	for n := range 17520 {
		e := Epoch{Epoch: query.Epoch(n), Answers: 5000, SmallestGroup: int64(1500 + n%200), Mechanism: params, S: []mechanism.Prob{mechanism.One / 2},
			Panes: []Pane{{Mechanism: params, S: mechanism.One / 2, Answers: 5000, Ones: slices.Repeat([]int64{600}, 101)}}}
		stored = append(stored, must(e.MarshalBinary()))
	}
	for b.Loop() {
		sum := NewSum(query.ID{}, q)
		for _, data := range stored {
			var e Epoch
			if e.UnmarshalBinary(data) != nil || sum.Add(&e) != nil {
				b.Fatal("cannot sum a stored epoch")
			}
		}
		sum.Window(0, 17520)
	}
}
