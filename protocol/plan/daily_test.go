package plan

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"gonum.org/v1/gonum/stat/distuv"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
)

func TestADayCostsEveryAnswerThatFitsInIt(t *testing.T) {
	for every, want := range map[string]float64{"30m": 96, "7h": 8, "23h": 4, "1d": 2, "7d": 2} {
		q := signQuery(t, every, "").Query
		p, err := Propose(q, Fleet{})
		if err != nil {
			t.Fatal(err)
		}
		planned, published := DailyEpsilon(q, 2, 1), estimate.PrivacyOf(q, p.Randomizer, 1, 0).EpsilonPerDay
		if planned != want+2 || published != want {
			t.Errorf("every %s: planned at %g and published as %g, want %g and %g", every, planned, published, want+2, want)
		}
	}
}

func TestAShortQueryCostsOnlyItsOwnEpochs(t *testing.T) {
	q := signQuery(t, "30m", "").Query
	for minutes, want := range map[int]int64{30: 1, 31: 2, 1440: 48, 1441: 49, 9000: 49} {
		q.Duration = protocol.Duration(time.Duration(minutes) * time.Minute)
		if got := q.DailyEpochs(); got != want {
			t.Errorf("duration %s: %d epochs, want %d", q.Duration, got, want)
		}
	}
}

func TestAnswersAllowedIsTheLeastThatKeepsToTheRisk(t *testing.T) {
	for _, epochs := range []int64{1, 2, 48, 96, 1440, 86400} {
		for _, s := range []float64{1e-6, 0.002, 0.36, 0.5, 0.999} {
			others := distuv.Binomial{N: float64(epochs - 1), P: s}
			want, tail := epochs, 0.0
			for ; want > 1; want-- {
				if tail += others.Prob(float64(want - 1)); tail > capRisk {
					break
				}
			}
			if got := AnswersAllowed(epochs, s); got != want || AnswersAllowed(epochs, 1) != epochs {
				t.Errorf("%d epochs at s = %g: got %d, want %d", epochs, s, got, want)
			}
		}
	}
}

// silenced plays a device's ledger, which has room for some answers in any 96
// epochs, and returns the part of its sampled epochs in which it is silent.
func silenced(s float64, room int64) float64 {
	random := rand.New(rand.NewPCG(1, 2))
	var ledger [96]int64
	var spent, sampled, silent int64
	for epoch := range 4_000_000 {
		charge := &ledger[epoch%len(ledger)]
		spent, *charge = spent-*charge, 0
		if random.Float64() >= s {
			continue
		}
		if sampled++; spent == room {
			silent++
		} else {
			spent, *charge = spent+1, 1
		}
	}
	return float64(silent) / float64(sampled)
}

// capRisk is an upper bound, which a real ledger stays well under: an answer
// that was not given is not charged either.
func TestHeadroomKeepsSampledDevicesAnswering(t *testing.T) {
	q := signQuery(t, "15m", "").Query
	for _, s := range []float64{0.05, 0.36, 0.52} {
		with, without := silenced(s, int64(DailyEpsilon(q, 1, s))), silenced(s, int64(math.Ceil(96*s)))
		if t.Logf("s = %g: %.3f%% are lost, and %.1f%% with room for the mean", s, 100*with, 100*without); with > capRisk || without < 10*capRisk {
			t.Fail()
		}
	}
}
