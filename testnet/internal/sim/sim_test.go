package sim

import (
	"math"
	"slices"
	"testing"

	"go.uber.org/goleak"

	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/roles/client/readings"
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

// The planned errors are for the worst distribution, so values all at one end
// must come near them and not pass them. 200 runs fix an rmse to 5%, and 20% is 4σ.
func TestPlannedErrorsAreThoseOfTheRuns(t *testing.T) {
	const devices = 1000
	numbers := slices.Repeat([]*readings.Number{{Clipped: 9}}, devices)
	table := dataset.Table{Strata: make([]int, devices), Truths: make([][]mechanism.Truth, 1), Numbers: [][]*readings.Number{numbers}}
	for _, rest := range []string{
		"", "mode='summed'", "[parameters]\ns=0.5\nepsilon=1", "[parameters]\np=0.5\nq=0.3", "mode='summed'\n[groups]\nby='h'\nvalues=['a']",
	} {
		q, err := query.Parse("q.toml", []byte("name='q'\nsql='SELECT 1'\nevery='30m'\nrange=[1,9]\ngrid=9\n"+rest))
		if err != nil {
			t.Fatal(err)
		}
		s, err := New(q, table)
		if err != nil {
			t.Fatal(err)
		}
		score, err := s.Score(t.Context(), 200, 1, nil)
		if err != nil {
			t.Fatal(err)
		}
		for kind, planned := range map[string]float64{Mean: s.First.Error, Total: s.First.TotalError} {
			f := score.Figures.sums(FigureName{Kind: kind})
			if got := 1.96 * math.Sqrt(f.SquaredError/f.Windows); !(math.Abs(got/planned-1) < 0.2) {
				t.Errorf("%q: the %s was planned within ±%.3g, and came within ±%.3g", rest, kind, planned, got)
			}
		}
	}
}
