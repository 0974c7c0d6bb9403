package estimate

import (
	"encoding/json"
	"math"
	"reflect"
	"strings"
	"sync"
	"testing"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/summed"
)

// sums has σ² = 157.52.
var sums = must(summed.Best(4, 49, 3))

func sumUp(q *query.Query) {
	q.Mode = query.Summed
	q.Budget.EpsilonPerDay = 4
}

// draws come from the real sampler, which is too slow to call for every run. Their
// variance is off by about 0.7%, which moves coverage by under a tenth of a point.
var draws = sync.OnceValue(func() []int64 {
	m, r := must(summed.New(sums, 3)), mechanism.NewSeededRandom(1)
	noise := make([]int64, 40_000)
	for i := range noise {
		noise[i] = m.Noise(r)
	}
	return noise
})

// sum is answer for a summed cohort, which is one batch.
func (c cohort) sum(pane Pane, r *mechanism.Random) Pane {
	noise := draws()
	pane.Batches = 1
	for _, devices := range c.devices {
		var sampled int64
		for range devices {
			sampled += int64(count(r.Chance(pane.S)))
		}
		pane.Answers += sampled
		pane.Ones = append(pane.Ones, sampled+noise[r.IntN(len(noise))]+noise[r.IntN(len(noise))])
	}
	return pane
}

// joinBatches adds up summed panes, as an aggregator does with one revision's batches.
func joinBatches(panes []Pane) []Pane {
	if panes[0].Mechanism.Kind != mechanism.Summed {
		return panes
	}
	for _, batch := range panes[1:] {
		panes[0].Answers += batch.Answers
		panes[0].Batches++
		for i, n := range batch.Ones {
			panes[0].Ones[i] += n
		}
	}
	return panes[:1]
}

func summedEpoch() *Epoch {
	return &Epoch{
		Answers: 1000, Revision: 1, Mechanism: sums, S: []mechanism.Prob{mechanism.One},
		Panes: []Pane{{Revision: 1, Mechanism: sums, S: mechanism.One, Answers: 1000, Ones: []int64{1010, -30, 0, 0}, Batches: 2}},
	}
}

func TestASummedWindow(t *testing.T) {
	q := newQuery(3, sumUp)
	w := windowOf(t, q, summedEpoch())
	want := 1.9623 * math.Sqrt(2*2*157.52*(1-1.0/4))
	if b := w.Buckets[1]; math.Abs(b.Count+25) > 1e-6 || math.Abs(b.CountError-want) > 0.01 {
		t.Errorf("got %+v, want −25 ± %v", b, want)
	}
	for _, w := range []Window{w, NewSum(query.ID{}, q).Window(0, 1)} {
		text := string(must(json.Marshal(w)))
		for _, part := range []string{
			`"privacy":{"epsilon":null,"epsilon_per_day":null,`, `"epsilon_zk":null`,
			`"summed":{"epsilon":0.4`, `"epsilon_per_day":4,"delta":0.000001,"rho":0.006348`,
		} {
			if !strings.Contains(text, part) {
				t.Errorf("%s lacks %s", text, part)
			}
		}
		var back Window
		if err := json.Unmarshal([]byte(text), &back); err != nil || !reflect.DeepEqual(back.Privacy, w.Privacy) {
			t.Errorf("the privacy came back as %+v, %v", back.Privacy, err)
		}
	}
}

func TestAStoredSummedEpoch(t *testing.T) {
	omitted, failedOver := summedEpoch(), summedEpoch()
	omitted.ApplyMinBatch(2000)
	failedOver.FailedOver = 3
	for _, e := range []*Epoch{summedEpoch(), omitted, failedOver} {
		data := must(e.MarshalBinary())
		var got Epoch
		if err := got.UnmarshalBinary(data); err != nil || data[0] != 3 || !reflect.DeepEqual(&got, e) {
			t.Errorf("version %d came back as %+v, %v", data[0], got, err)
		}
	}
}

func TestASummedEpochThatDoesNotFitIsRefused(t *testing.T) {
	huge := summedEpoch()
	huge.Panes[0].S = 1 << 20
	huge.Panes[0].Ones[0] = math.MinInt64
	if NewSum(query.ID{}, newQuery(3, sumUp)).Add(huge) == nil {
		t.Error("a count that overflows the sums was accepted")
	}
	if NewSum(query.ID{}, newQuery(3, func(q *query.Query) { q.MaxBuckets = 2 })).Add(summedEpoch()) == nil {
		t.Error("a query with max_buckets took a summed epoch")
	}
}

func BenchmarkSummedEpoch(b *testing.B) {
	sum, e := NewSum(query.ID{}, newQuery(3, sumUp)), summedEpoch()
	for b.Loop() {
		if sum.Add(e) != nil || sum.Remove(e) != nil {
			b.Fatal("cannot add and remove an epoch")
		}
	}
}
