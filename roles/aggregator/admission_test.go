package aggregator

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
)

func demandEvery(every time.Duration, stretches ...stretch) demand {
	return demand{query: &query.Query{Every: protocol.Duration(every)}, stretches: stretches}
}

// Charges fall on whole hours, so adding them up hour by hour finds the peak.
func TestStaysUnderFindsALedgersPeak(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	const start = 48
	for range 200 {
		var demands []demand
		var ledger [200]float64
		for range 3 {
			every := 1 + random.IntN(9)
			from := random.IntN(60 / every)
			until, epsilon := from+1+random.IntN(60/every), float64(1+random.IntN(4))
			demands = append(demands, demandEvery(time.Duration(every)*time.Hour, stretch{query.Epoch(from), query.Epoch(until), epsilon, 1}))
			for epoch := from; epoch < until; epoch++ {
				for age := range 24 {
					ledger[(epoch+1)*every+age] += epsilon
				}
			}
		}
		// A charge that ages out just as another is made may be counted with it.
		peak := slices.Max(ledger[start : start+25])
		lingering := peak + 3*4
		if at := time.Unix(start*3600, 0); staysUnder(peak-0.5, demands, at) || !staysUnder(lingering, demands, at) {
			t.Fatalf("%+v peak at %g", demands, peak)
		}
	}
}

// The first charge may come late, and then still counts when the next day's first is made.
func TestALateChargeCountsBesideTheNextDays(t *testing.T) {
	old, next := demandEvery(time.Hour, stretch{0, 1, 2, 1}), demandEvery(time.Hour, stretch{24, 25, 2, 1})
	old.sendUntil = time.Minute
	if demands := []demand{old, next}; staysUnder(3.9, demands, next.due(24)) || !staysUnder(4, demands, next.due(24)) {
		t.Error("two charges that fall due 24 hours apart do not need room for both")
	}
}

func TestASampledQueryAtTheCapCanBeReplaced(t *testing.T) {
	for _, every := range []time.Duration{time.Second, 15 * time.Minute} {
		perDay := query.Epoch(day / every)
		gap := max(query.Epoch(time.Minute/every), 2)
		old, edited := demandEvery(every, stretch{0, perDay, 2, 0.36}), demandEvery(every, stretch{perDay + gap, endless, 2, 0.36})
		limit := plan.DailyEpsilon(old.query, 2, 0.36)
		if demands, start := []demand{old, edited}, edited.due(perDay+gap); !staysUnder(limit, demands, start) || staysUnder(0.95*limit, demands, start) {
			t.Errorf("every %s: the two do not need what one does", every)
		}
	}
}
