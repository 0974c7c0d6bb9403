package interval

import (
	"math"
	"testing"

	"gonum.org/v1/gonum/stat/distuv"
)

// A bucket's count is summed exactly over the true reports that sampling lets
// through and the false ones that noise adds, for every small truth.
func TestRareCountsAreCoveredExactly(t *testing.T) {
	for confidence, least := range map[float64]float64{0.95: 0.93, 0.99: 0.975} {
		z := Quantile(confidence, 299)
		worst, worstNormal := 1.0, 1.0
		for _, s := range []float64{0.02, 0.3, 0.5, 0.7, 0.9, 0.999} {
			for _, noise := range []float64{0.001, 0.1, 0.3, 1, 1.5, 4, 7.5, 20} {
				for truth := 0.0; truth*s < 60; truth += math.Ceil(0.4 / s) {
					var held, heldNormal float64
					for ones, p := range reports(truth, s, noise) {
						if p < 1e-9 {
							continue
						}
						count := (float64(ones) - noise) / s
						c := Count{Variance: (1-s)/s*max(count, 0) + noise/(s*s), Slope: (1 - s) / s, Step: 1 / s}
						if math.Abs(count-truth) <= c.HalfWidth(z) {
							held += p
						}
						if math.Abs(count-truth) <= z*math.Sqrt(c.Variance) {
							heldNormal += p
						}
					}
					if held < least {
						t.Errorf("%v devices at s = %v, with %v false reports: %.4f", truth, s, noise, held)
					}
					worst, worstNormal = min(worst, held), min(worstNormal, heldNormal)
				}
			}
		}
		t.Logf("at %v the worst is %.4f, and the normal interval's %.4f", confidence, worst, worstNormal)
		if worstNormal >= least {
			t.Error("the normal interval passes too")
		}
	}
}

// reports is the distribution of Binomial(truth, s) + Poisson(noise).
func reports(truth, s, noise float64) []float64 {
	p, binomial := make([]float64, 130), math.Pow(1-s, truth)
	for kept := range min(int(truth)+1, len(p)) {
		term := binomial * math.Exp(-noise)
		binomial *= (truth - float64(kept)) / float64(kept+1) * s / (1 - s)
		for added := 0; kept+added < len(p) && term > 1e-12; added++ {
			p[kept+added] += term
			term *= noise / float64(added+1)
		}
	}
	return p
}

func TestACommonOrExactCountKeepsTheNormalInterval(t *testing.T) {
	if got := (Count{Variance: 0x1p-20, Slope: 1e-8, Step: 1}).HalfWidth(2); got != 0x1p-9 {
		t.Errorf("without noise the half-width is %v", got)
	}
	if got := (Count{Variance: 256, Slope: 1, Step: 2}).HalfWidth(2); got != 32 {
		t.Errorf("the half-width is %v, want 32", got)
	}
}

func TestQuantileIsStudentsT(t *testing.T) {
	for _, freedom := range []float64{1001, 5000, 100_000} {
		for _, confidence := range []float64{0.5, 0.95, 0.999} {
			want := distuv.StudentsT{Sigma: 1, Nu: freedom}.Quantile((1 + confidence) / 2)
			if got := Quantile(confidence, freedom); !(math.Abs(got-want) < 1e-9) {
				t.Errorf("at %g with %g degrees of freedom it is %.12f, want %.12f", confidence, freedom, got, want)
			}
		}
	}
	for freedom, want := range map[float64]float64{0: 12.7062, 1: 12.7062, 1e7: 1.96, 1e12: 1.96} {
		if got := Quantile(0.95, freedom); !(math.Abs(got-want) < 1e-4) {
			t.Errorf("t(%v) = %v", freedom, got)
		}
	}
}
