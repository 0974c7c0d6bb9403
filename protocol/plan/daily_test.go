package plan

import (
	"testing"

	"privapprox/protocol/estimate"
)

func TestADayCostsEveryAnswerThatFitsInIt(t *testing.T) {
	for every, want := range map[string]float64{"30m": 96, "7h": 8, "23h": 4, "1d": 2, "7d": 2} {
		q := signQuery(t, every, "").Query
		p, err := Propose(q, Fleet{})
		if err != nil {
			t.Fatal(err)
		}
		if planned, published := DailyEpsilon(q, 2, 1), estimate.PrivacyOf(q, p.Randomizer, 1, 0).EpsilonPerDay; planned != want || published != want {
			t.Errorf("every %s: planned at %g and published as %g, want %g", every, planned, published, want)
		}
	}
}
