package estimate

import (
	"math"
	"testing"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

// Each figure has a different worst epoch: local ε follows p and q, and the
// paper's figures follow s too.
func TestAWindowsPrivacyIsTheWorstOfItsEpochs(t *testing.T) {
	q, r := newQuery(3, nil), mechanism.NewSeededRandom(1)
	orNone := func(epsilon *float64) float64 {
		if epsilon == nil {
			return math.Inf(1)
		}
		return *epsilon
	}
	figures := func(p Privacy) [5]float64 {
		return [5]float64{p.Epsilon, p.EpsilonPerDay, orNone(p.EpsilonZK), orNone(p.EpsilonDP), orNone(p.EpsilonShuffled)}
	}
	const length = 4
	sum := NewSum(query.ID{}, q)
	var epochs []*Epoch
	for n := range query.Epoch(300) {
		e := sample(n)
		e.SmallestGroup, e.S[0] = int64(5000+r.IntN(50_000)), mechanism.ProbOf(float64(1+r.IntN(10))/10)
		e.Mechanism.P, e.Mechanism.Q = mechanism.ProbOf(float64(1+r.IntN(8))/10), mechanism.ProbOf(float64(1+r.IntN(9))/10)
		e.Panes[0].Mechanism, e.Panes[0].S = e.Mechanism, e.S[0]
		if r.IntN(20) == 0 {
			e.Panes[0].Mechanism, e.Panes[0].Ones = sets, []int64{40, 30, 20, 10}
		}
		if epochs = append(epochs, e); sum.Add(e) != nil || len(epochs) > length && sum.Remove(epochs[0]) != nil {
			t.Fatalf("cannot slide to epoch %d", n)
		}
		epochs = epochs[max(0, len(epochs)-length):]

		group := int64(math.MaxInt64)
		for _, e := range epochs {
			group = min(group, e.SmallestGroup)
		}
		var want [5]float64
		for _, e := range epochs {
			for _, params := range []mechanism.Params{e.Mechanism, e.Panes[0].Mechanism} {
				for i, figure := range figures(PrivacyOf(q, must(mechanism.New(params, 3, 1)), e.S[0].Float(), group)) {
					want[i] = max(want[i], figure)
				}
			}
		}
		if got := sum.Window(epochs[0].Epoch, n+1).Privacy; figures(got) != want || got.SmallestGroup != group {
			t.Fatalf("up to epoch %d: got %v in groups of %d, want %v in groups of %d", n, figures(got), got.SmallestGroup, want, group)
		}
	}
}

func TestEpsilonPerDayEndsWithTheQuery(t *testing.T) {
	m := must(mechanism.New(sets, 3, 1))
	for duration, want := range map[time.Duration]float64{0: 96, time.Hour: 4, 70 * time.Minute: 6, 72 * time.Hour: 96} {
		q := newQuery(3, func(q *query.Query) { q.Duration = protocol.Duration(duration) })
		if got := PrivacyOf(q, m, 1, 0).EpsilonPerDay; got != want {
			t.Errorf("over %v it is %v, want %v", duration, got, want)
		}
	}
}
