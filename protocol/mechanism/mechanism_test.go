package mechanism

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"strings"
	"testing"

	"privapprox/protocol"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func coinsOf(p, q float64, buckets, maxBuckets int) *Mechanism {
	return must(New(Params{Kind: TwoCoin, P: ProbOf(p), Q: ProbOf(q)}, buckets, maxBuckets))
}

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance) {
		t.Errorf("%s = %.7f, want %v ± %g", what, got, want, tolerance)
	}
}

func TestVarianceTable(t *testing.T) {
	for _, row := range []struct {
		epsilon, twoCoin float64
		subset           [3]float64
		w                [3]int
	}{
		{1, 3.9177, [3]float64{2.5879, 3.0256, 3.6004}, [3]int{2, 3, 27}},
		{2, 0.9207, [3]float64{0.4153, 0.5555, 0.7000}, [3]int{1, 2, 12}},
		{4, 0.1810, [3]float64{0.0341, 0.0380, 0.0649}, [3]int{1, 1, 2}},
	} {
		fair := coinsOf(math.Tanh(row.epsilon/4), 0.5, 11, 1)
		near(t, "two-coin ε", fair.Epsilon(), row.epsilon, 1e-7)
		near(t, "two-coin variance", fair.Variance(), row.twoCoin, 6e-5)
		for i, n := range []int{6, 11, 100} {
			params := must(Best(row.epsilon, n, 1))
			if params.Kind != Subset || params.W != row.w[i] {
				t.Errorf("Best(%v, %d) = %+v, want subset with w = %d", row.epsilon, n, params, row.w[i])
			}
			near(t, "subset variance", must(New(params, n, 1)).Variance(), row.subset[i], 6e-5)
		}
	}
}

func TestPrivacyFigures(t *testing.T) {
	near(t, "one bucket", coinsOf(0.9, 0.6, 1, 1).Epsilon(), 3.157, 5e-4)
	near(t, "one-hot", coinsOf(0.9, 0.6, 11, 1).Epsilon(), 5.930, 5e-4)
	near(t, "a No at p = q = 0.9", coinsOf(0.9, 0.9, 1, 1).Epsilon(), 4.511, 5e-4)
	dp, _ := coinsOf(0.9, 0.9, 1, 1).EpsilonDP(1)
	near(t, "a Yes at p = q = 0.9", dp, 2.398, 5e-4)
	dp, _ = coinsOf(0.9, 0.6, 1, 1).EpsilonDP(0.6)
	near(t, "ε_dp", dp, math.Log(10), 1e-7)

	grid := []float64{0.3, 0.6, 0.9}
	for i, want := range []float64{1.7047, 1.3863, 1.2528, 2.5649, 2.0477, 1.7918, 4.1821, 3.5264, 3.1570} {
		zk, _ := coinsOf(grid[i/3], grid[i%3], 1, 1).EpsilonZK(0.6)
		near(t, "ε_zk", zk, want, 6e-5)
	}
	yesNo := must(New(must(BestSubset(2, 1)), 1, 1))
	if _, ok := coinsOf(0.9, 0.6, 1, 1).EpsilonZK(1); ok {
		t.Error("ε_zk is defined at s = 1")
	}
	if _, ok := yesNo.EpsilonZK(0.5); ok {
		t.Error("ε_zk is defined for subset")
	}
	a := yesNo.A()
	near(t, "majority of five answers", math.Pow(a, 5)+5*math.Pow(a, 4)*(1-a)+10*a*a*a*(1-a)*(1-a), 0.986, 5e-4)

	for _, c := range []struct {
		m             int64
		epsilon, want float64
	}{{1000, 1, 0.649538}, {1e4, 2, 0.523551}, {1e6, 4, 0.201601}, {1000, 2, 0}, {0, 1, 0}, {-1, 1, 0}} {
		got, ok := Shuffled(c.epsilon, c.m, 1e-6)
		if near(t, "shuffled ε", got, c.want, 6e-7); ok != (c.want > 0) {
			t.Errorf("Shuffled(%v, %d) defined = %v", c.epsilon, c.m, ok)
		}
	}
}

func TestTwoCoinEpsilonIsTheWorstPairOfTruths(t *testing.T) {
	for n := 1; n <= 6; n++ {
		for limit := 1; limit <= 7; limit++ {
			for _, q := range []float64{0.1, 0.5, 0.8} {
				m, worst := coinsOf(0.4, q, n, limit), 0.0
				for i := 0; i <= min(limit, n); i++ {
					for j := 0; j <= min(limit, n-i); j++ {
						worst = max(worst, float64(i)*math.Log(m.a/m.b)+float64(j)*math.Log((1-m.b)/(1-m.a)))
					}
				}
				near(t, fmt.Sprint("ε of ", n, limit, q), m.Epsilon(), worst, 1e-9)
			}
		}
	}
}

func TestBestIsUnderItsCeilingAndUnbeaten(t *testing.T) {
	r := NewSeededRandom(1)
	for range 100 {
		micro, n, limit := int64(10_000+r.IntN(10_000_000)), 1+r.IntN(120), 1+r.IntN(2)*r.IntN(5)
		epsilon := float64(micro) / 1e6
		best := must(New(must(Best(epsilon, n, limit)), n, limit))
		if best.MicroEpsilon() >= micro || float64(best.MicroEpsilon()) < best.Epsilon()*1e6 {
			t.Fatalf("Best(%v, %d, %d) has ε %v and charges %d", epsilon, n, limit, best.Epsilon(), best.MicroEpsilon())
		}
		rivals := must(newSearch(epsilon, n, limit))
		for q := One / 100; q < One; q += One / 100 {
			rivals.try(0, func(p Prob) Mechanism { return twoCoin(p, q, n, limit) })
		}
		for w := 1; w <= n && limit == 1; w++ {
			rivals.try(uninformative(w, n), func(a Prob) Mechanism { return subset(a, w, n) })
		}
		if best.Variance() > rivals.best.Variance()*1.0001 {
			t.Errorf("Best(%v, %d, %d) = %+v loses to %+v", epsilon, n, limit, best.params, rivals.best.params)
		}
	}
	for _, epsilon := range []float64{0, -1, 1e-6, math.NaN(), math.Inf(1)} {
		if _, err := Best(epsilon, 3, 1); !errors.Is(err, protocol.ErrInvalid) {
			t.Errorf("Best(%v): %v", epsilon, err)
		}
	}
}

func TestNewRefuses(t *testing.T) {
	const half = One / 2
	for name, params := range map[string]Params{
		"no noise": {Kind: TwoCoin, P: One, Q: half}, "all noise": {Kind: TwoCoin, Q: half},
		"q = 0": {Kind: TwoCoin, P: half}, "q = 1": {Kind: TwoCoin, P: half, Q: One},
		"a = 1": {Kind: Subset, A: One, W: 1}, "a = b": {Kind: Subset, A: half, W: 2},
		"w = 0": {Kind: Subset, A: half}, "w = d": {Kind: Subset, A: One - 1, W: 4},
		"mixed": {Kind: Subset, A: half, W: 1, P: half}, "unknown": {Kind: "other"},
	} {
		if _, err := New(params, 3, 1); !errors.Is(err, protocol.ErrInvalid) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if _, err := New(Params{Kind: Subset, A: half, W: 1}, 3, 2); err == nil {
		t.Error("subset accepts max_buckets = 2")
	}
}

func TestRandomizeBoundsAnyTruth(t *testing.T) {
	for _, m := range []*Mechanism{coinsOf(0.9, 0.5, 9, 1), must(New(must(BestSubset(4, 9)), 9, 1))} {
		var got, want Answer
		r1, r2, wild, tame := NewSeededRandom(1), NewSeededRandom(1), NewTruth(-1, 9, 99, 3, 4, 5), NewTruth(3)
		allocations := testing.AllocsPerRun(200, func() {
			m.Randomize(&got, wild, r1)
			m.Randomize(&want, tame, r2)
			if !bytes.Equal(got.Bytes(), want.Bytes()) || !m.Valid(got.Bytes()) {
				t.Fatalf("%s: %x, want %x", m.params.Kind, got.Bytes(), want.Bytes())
			}
		})
		if allocations != 0 {
			t.Errorf("%v allocations", allocations)
		}
	}
}

func TestValid(t *testing.T) {
	m := must(New(Params{Kind: Subset, A: One / 2, W: 2}, 8, 1))
	for answer, want := range map[string]bool{"\x01\x01": true, "\x81\x00": true, "\x01\x00": false, "\x03\x01": false, "\x01\x02": false, "\x03": false, "": false} {
		if m.Valid([]byte(answer)) != want {
			t.Errorf("Valid(%x) = %v", answer, !want)
		}
	}
	if !coinsOf(0.5, 0.5, 8, 1).Valid([]byte{0xff}) || coinsOf(0.5, 0.5, 7, 1).Valid([]byte{0x80}) {
		t.Error("two-coin misjudges its top bit")
	}
}

func TestTruthPrintsRedacted(t *testing.T) {
	truth := NewTruth(987654321, 5, 987654321)
	if !slices.Equal(truth.Buckets(), []int{987654321, 5}) {
		t.Errorf("Buckets() = %v", truth.Buckets())
	}
	var out strings.Builder
	for _, value := range []any{truth, &truth, []Truth{truth}, struct{ hidden Truth }{truth}} {
		for _, verb := range []string{"%v", "%+v", "%#v", "%d", "%s", "%q", "%x", "%p"} {
			fmt.Fprintf(&out, verb, value)
		}
		slog.New(slog.NewTextHandler(&out, nil)).Info("", "truth", value)
		slog.New(slog.NewJSONHandler(&out, nil)).Info("", "truth", value)
	}
	if text := out.String(); strings.Contains(text, "987654321") || strings.Contains(text, "3ade68b1") || !strings.Contains(text, redacted) {
		t.Errorf("a truth shows in %s", text)
	}
}
