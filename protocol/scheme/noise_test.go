package scheme

import (
	"math"
	"math/bits"
	"testing"

	"privapprox/protocol/mechanism"
)

func TestBatchNoiseDoesNotGrowWithAnswers(t *testing.T) {
	noise := Noise{A: 1, Batch: 300}
	for _, answers := range []float64{30, 1e6} {
		bin := Bin{Fraction: 0.3, Noise: noise.PerAnswer(0.3, answers)}
		if got := answers * bin.Variance(1, 0.3); math.Abs(got-300) > 1e-9 {
			t.Errorf("a batch of %g has variance %g, want 300", answers, got)
		}
	}
}

func TestReadTakesOutTheBias(t *testing.T) {
	// a = ¾ and b = ¼, so each bit adds (3/16)/(½)² = ¾, and "no value" has the noise of both.
	coins, err := New(mechanism.Params{Kind: mechanism.TwoCoin, P: mechanism.One / 2, Q: mechanism.One / 2}, 2, 1)
	if err != nil {
		t.Fatal(err)
	}
	var got [3]Bin
	coins.Read(got[:], []int64{8, 6}, 16)
	if want := [3]Bin{{0.5, 0.75}, {0.25, 0.75}, {0.25, 1.5}}; got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}

// The variance is found again by going through every answer that a device could give.
func TestWeightedIsTheVarianceOverAllAnswers(t *testing.T) {
	const most = mechanism.One / 8 * 7
	for _, c := range []struct {
		params  mechanism.Params
		weights []float64
	}{
		{mechanism.Params{Kind: mechanism.Subset, A: most, W: 1}, []float64{3, -1}},
		{mechanism.Params{Kind: mechanism.Subset, A: most, W: 1}, []float64{3, -1, 4, 9, 2}},
		{mechanism.Params{Kind: mechanism.Subset, A: most, W: 3}, []float64{3, -1, 4, 9, 2}},
		{mechanism.Params{Kind: mechanism.TwoCoin, P: most, Q: mechanism.One / 4}, []float64{3, -1, 4, 9, 2}},
	} {
		d := len(c.weights)
		s, err := New(c.params, d-1, 1)
		if err != nil {
			t.Fatal(err)
		}
		for truth := range d {
			var total, first, second float64
			for answer := range uint(1) << s.Bits() {
				odds := oddsOf(s, answer, truth)
				ones := make([]int64, s.Bits())
				for i := range ones {
					ones[i] = int64(answer >> i & 1)
				}
				bins := make([]Bin, d)
				s.Read(bins, ones, 1)
				var sum float64
				for i, bin := range bins {
					sum += c.weights[i] * bin.Fraction
				}
				total += odds
				first += odds * sum
				second += odds * sum * sum
			}
			fractions := make([]float64, d)
			fractions[truth] = 1
			want := second/total - first*first/total/total
			if got := s.Noise().Weighted(c.weights, fractions, 1); math.Abs(got-want) > 1e-9*want {
				t.Errorf("%+v, true bin %d: got %g, want %g", c.params, truth, got, want)
			}
		}
	}
}

// oddsOf is proportional to the probability of an answer, given as a bit a bin.
func oddsOf(s Scheme, answer uint, truth int) float64 {
	noise := s.Noise()
	if w := s.Params().W; w > 0 {
		switch {
		case bits.OnesCount(answer) != w:
			return 0
		case answer>>truth&1 == 1:
			return noise.A / float64(w)
		}
		return (1 - noise.A) / float64(s.Bits()-w)
	}
	odds := 1.0
	for i := range s.Bits() {
		one := noise.B
		if i == truth {
			one = noise.A
		}
		if answer>>i&1 == 0 {
			one = 1 - one
		}
		odds *= one
	}
	return odds
}
