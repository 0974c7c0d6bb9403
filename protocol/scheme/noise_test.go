package scheme

import (
	"math"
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
