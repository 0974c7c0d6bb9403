package sim

import (
	"slices"
	"testing"

	"go.uber.org/goleak"

	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/testnet/internal/dataset"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// The plan is for the stated 20,000 devices, of which a quarter exist.
func TestRevisionTakesEffectTwoEpochsLater(t *testing.T) {
	q, err := query.Parse("q.toml", []byte("name='q'\nsql='SELECT 1'\nevery='1h'\npopulation=20000\nbuckets=['=1']\n[budget]\nerror=0.05"))
	if err != nil {
		t.Fatal(err)
	}
	truths := slices.Repeat([]mechanism.Truth{mechanism.NewTruth(0), {}}, 2500)
	s, err := New(q, dataset.Table{Strata: make([]int, len(truths)), Truths: slices.Repeat([][]mechanism.Truth{truths}, 3)})
	if err != nil {
		t.Fatal(err)
	}
	var plans []estimate.Plan
	if _, err := s.Run(t.Context(), mechanism.NewSeededRandom(1), func(w *estimate.Window) { plans = append(plans, w.Plan) }); err != nil {
		t.Fatal(err)
	}
	if plans[1] != plans[0] || plans[2].Revision != 2 || plans[2].S < 2*plans[0].S {
		t.Errorf("plans %+v, want a much higher rate from the third epoch", plans)
	}
}
