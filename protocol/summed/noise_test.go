package summed

import (
	"math"
	"testing"

	"gonum.org/v1/gonum/stat/distuv"

	"privapprox/protocol/mechanism"
)

// falseAlarm is how often a statistical test here may fail on right code.
const falseAlarm = 1e-6

// withVariance returns a mechanism whose σ² is so many hundredths.
func withVariance(t testing.TB, hundredths uint64, buckets int) *Mechanism {
	t.Helper()
	params := mechanism.Params{Kind: mechanism.Summed, VDAF: VDAF, Chunk: chunkFor(buckets + 1)}
	params.Variance = mechanism.Fraction{Numerator: hundredths, Denominator: 100}
	m, err := New(params, buckets)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

// gaussian returns the discrete Gaussian's probabilities, by the definition.
func gaussian(variance float64) map[int64]float64 {
	p, total := make(map[int64]float64), 0.0
	for reach, y := int64(12*math.Sqrt(variance))+2, int64(0); y <= 2*reach; y++ {
		p[y-reach] = math.Exp(-float64((y-reach)*(y-reach)) / (2 * variance))
		total += p[y-reach]
	}
	for y := range p {
		p[y] /= total
	}
	return p
}

// fits is Pearson's test, over cells half a deviation wide with the tails pooled.
func fits(m *Mechanism, variance float64, draws int) bool {
	width := max(math.Sqrt(variance)/2, 1)
	edge := math.Ceil(2 * math.Sqrt(variance) / width)
	cell := func(y int64) float64 { return min(max(math.Round(float64(y)/width), -edge), edge) }
	expected, seen := make(map[float64]float64), make(map[float64]float64)
	for y, p := range gaussian(variance) {
		expected[cell(y)] += p * float64(draws)
	}
	random := mechanism.NewSeededRandom(1)
	for range draws {
		seen[cell(m.Noise(random))]++
	}
	var distance float64
	for c, want := range expected {
		distance += (seen[c] - want) * (seen[c] - want) / want
	}
	return distuv.ChiSquared{K: float64(len(expected) - 1)}.Survival(distance) > falseAlarm
}

func TestNoiseFitsItsVarianceAndNoSmallerOne(t *testing.T) {
	for _, hundredths := range []uint64{30, 400, 15750} {
		variance := float64(hundredths) / 100
		if !fits(withVariance(t, hundredths, 1), variance, 30_000) {
			t.Errorf("the noise does not fit σ² = %g", variance)
		}
		if fits(withVariance(t, hundredths*9/10, 1), variance, 30_000) {
			t.Errorf("the test takes 0.9 of σ² = %g for all of it", variance)
		}
	}
}

// A rounded continuous Gaussian would give 0.683 here.
func TestSmallNoiseIsDiscrete(t *testing.T) {
	const draws, zero = 20_000, 0.786570707
	if p := gaussian(0.25)[0]; math.Abs(p-zero) > 1e-9 {
		t.Fatalf("the reference gives P(0) = %.9f", p)
	}
	m, random, zeros := withVariance(t, 25, 1), mechanism.NewSeededRandom(2), 0.0
	for range draws {
		if m.Noise(random) == 0 {
			zeros++
		}
	}
	if math.Abs(zeros/draws-zero) > 5*math.Sqrt(zero*(1-zero)/draws) {
		t.Errorf("P(0) is %.4f, want %.4f", zeros/draws, zero)
	}
}

func TestEpsilonAndRho(t *testing.T) {
	for epsilon, want := range map[float64]float64{0.5: 0.006642, 1: 0.024356, 2: 0.088153, 4: 0.311065, 8: 1.052358, 10: 1.539279, 96: 46.926} {
		rho := Rho(epsilon)
		if math.Abs(rho-want) > max(1e-6, 1e-5*want) {
			t.Errorf("ε = %g gives ρ = %.6f, want %g", epsilon, rho, want)
		}
		if back := Epsilon(rho); back > epsilon || back < epsilon-1e-9 {
			t.Errorf("ρ = %g gives ε = %.12f, want just under %g", rho, back, epsilon)
		}
	}
}

func TestBestSpendsTheBudgetAndNoMore(t *testing.T) {
	for epsilon, want := range map[float64]float64{4: 157.52, 10: 31.83} {
		params, err := Best(epsilon, 49, 7)
		if err != nil {
			t.Fatal(err)
		}
		m, err := New(params, 7)
		if err != nil {
			t.Fatal(err)
		}
		if math.Abs(m.Variance()-want) > 0.005 || 49*m.PicoRho() > PicoRho(epsilon) || float64(m.PicoRho()) < Pico/m.Variance() {
			t.Errorf("at ε = %g, σ² is %g and an answer costs %d of %d", epsilon, m.Variance(), m.PicoRho(), PicoRho(epsilon))
		}
	}
}
