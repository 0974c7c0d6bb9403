package estimate

import (
	"slices"
	"testing"
	"time"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

func TestMultisetKnowsItsFirst(t *testing.T) {
	r, set := mechanism.NewSeededRandom(1), newMultiset(func(a, b int) bool { return a < b })
	var values []int
	for range 5000 {
		if at := r.IntN(60); at < len(values) {
			set.change(values[at], -1)
			values = slices.Delete(values, at, at+1)
		} else {
			values = append(values, r.IntN(50))
			set.change(values[len(values)-1], 1)
		}
		if set.empty() != (len(values) == 0) || len(values) > 0 && set.first() != slices.Min(values) {
			t.Fatalf("the first of %v is not %d", values, set.first())
		}
	}
}

// BenchmarkSlide publishes windows of 4 and of 100,000 epochs by turns. Every
// epoch has a smallest group of its own, and every revision a rate of its own.
func BenchmarkSlide(b *testing.B) {
	params := must(mechanism.BestSubset(2, 11))
	same := func(mechanism.Prob) mechanism.Params { return params }
	// Under a budget of epsilon_zk, a new rate brings a new mechanism.
	changing := func(s mechanism.Prob) mechanism.Params {
		return mechanism.Params{Kind: mechanism.TwoCoin, P: mechanism.One - s, Q: mechanism.One / 2}
	}
	b.Run("revised every 48 epochs", func(b *testing.B) { benchmarkSlide(b, 48, same) })
	b.Run("revised every epoch", func(b *testing.B) { benchmarkSlide(b, 1, same) })
	b.Run("a new mechanism every 48 epochs", func(b *testing.B) { benchmarkSlide(b, 48, changing) })
}

func benchmarkSlide(b *testing.B, epochsPerRevision query.Epoch, paramsAt func(s mechanism.Prob) mechanism.Params) {
	const steps = 5
	q, ones := newQuery(11, nil), slices.Repeat([]int64{200_000}, 12)
	scatter := func(n int64) int64 { return n * 7919 % 400_009 }
	epoch := func(n query.Epoch) *Epoch {
		revision := uint32(n/epochsPerRevision + 1)
		s := mechanism.One/2 + mechanism.Prob(scatter(int64(revision)))
		params, ones := paramsAt(s), ones
		if params.Kind == mechanism.TwoCoin {
			ones = ones[:11]
		}
		return &Epoch{
			Epoch: n, Answers: 1_200_000, SmallestGroup: 1000 + scatter(int64(n)), Revision: revision, Mechanism: params, S: []mechanism.Prob{s},
			Panes: []Pane{{Revision: revision, Mechanism: params, S: s, Answers: 1_200_000, Ones: ones}},
		}
	}
	check := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	lengths := [2]query.Epoch{4, 100_000}
	var sums [2]*Sum
	for i, length := range lengths {
		sums[i] = NewSum(query.ID{}, q)
		for n := range length {
			check(sums[i].Add(epoch(n)))
		}
	}
	var times [2][]time.Duration
	for from := query.Epoch(0); b.Loop(); from += steps {
		for i, length := range lengths {
			began := time.Now()
			for n := from; n < from+steps; n++ {
				check(sums[i].Remove(epoch(n)))
				check(sums[i].Add(epoch(n + length)))
				sums[i].Window(n+1, n+1+length)
			}
			times[i] = append(times[i], time.Since(began)/steps)
		}
	}
	median := func(times []time.Duration) float64 {
		slices.Sort(times)
		return float64(times[len(times)/2])
	}
	b.ReportMetric(median(times[0]), "ns/short")
	b.ReportMetric(median(times[1]), "ns/long")
	b.ReportMetric(median(times[1])/median(times[0]), "long/short")
}
