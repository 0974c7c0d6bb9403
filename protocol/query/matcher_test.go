package query

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
)

const none = -1

func matcherOf(matches ...string) (*Matcher, error) {
	var q Query
	for _, match := range matches {
		q.Buckets = append(q.Buckets, Bucket{Match: match})
	}
	return q.Matcher()
}

func orNone(bucket int, ok bool) int {
	if !ok {
		return none
	}
	return bucket
}

func TestMatcher(t *testing.T) {
	inf := math.Inf(1)
	for _, c := range []struct {
		buckets []string
		numbers map[float64]int
		texts   map[string]int
	}{{
		[]string{"(3, inf)", "[0, 0.5]", "(0.5, 1)", "[2, 2]"},
		map[float64]int{
			0: 1, 0.5: 1, math.Nextafter(0.5, 1): 2, math.Nextafter(1, 0): 2, 1: none, 2: 3, 3: none,
			math.MaxFloat64: 0, inf: 0, -math.SmallestNonzeroFloat64: none, -inf: none, math.NaN(): none,
		},
		map[string]int{"0.5": 1, "-0": 1, "+2.0": 3, "1e3": 0, "": none, "inf": none, "0x2p0": none, "1_0": none, "0,5": none, "2 kWh": none},
	}, {
		[]string{"(-inf, -1)", "[-1, 0)", "[0, ∞]"},
		map[float64]int{-inf: 0, -1.5: 0, -1: 1, -math.SmallestNonzeroFloat64: 1, math.Copysign(0, -1): 2, inf: 2},
		nil,
	}, {
		[]string{"=1", "/^2/", "[0, 10]", "=3", "/^err/", "=error", "=", "=0.1", "/^1000000000000000000000$|NaN/"},
		map[float64]int{1: 0, 2.5: 1, 25: 1, 3: 2, 0.1: 2, 1e21: 8, 11: none, math.NaN(): none},
		map[string]int{"1": 0, "1.0": 2, "3": 2, "error": 4, "Error": none, "": 6},
	}, {
		[]string{"=0", "=0.1"},
		map[float64]int{math.Copysign(0, -1): 0, 0.1: 1},
		nil,
	}} {
		m, err := matcherOf(c.buckets...)
		if err != nil {
			t.Fatal(err)
		}
		for value, want := range c.numbers {
			if got := orNone(m.Number(value)); got != want {
				t.Errorf("%q: %v is in bucket %d, want %d", c.buckets, value, got, want)
			}
		}
		for value, want := range c.texts {
			if got := orNone(m.Text(value)); got != want {
				t.Errorf("%q: %q is in bucket %d, want %d", c.buckets, value, got, want)
			}
		}
	}
}

// The indexed search must agree with trying each bucket alone, in order.
func FuzzMatcher(f *testing.F) {
	f.Add("[1, 2)", "/^1/", "(-inf, 1)", 1.0, "1.5")
	f.Add("/5$/", "=1.5", "(1, 2]", 1.5, "2")
	f.Fuzz(func(t *testing.T, a, b, c string, number float64, text string) {
		all, err := matcherOf(a, b, c)
		if err != nil {
			return
		}
		wantNumber, wantText := none, none
		for i := 2; i >= 0; i-- {
			alone, err := matcherOf([]string{a, b, c}[i])
			if err != nil {
				t.Fatal(err)
			}
			if _, ok := alone.Number(number); ok {
				wantNumber = i
			}
			if _, ok := alone.Text(text); ok {
				wantText = i
			}
		}
		if n, s := orNone(all.Number(number)), orNone(all.Text(text)); n != wantNumber || s != wantText {
			t.Errorf("got buckets %d and %d, want %d and %d", n, s, wantNumber, wantText)
		}
	})
}

func BenchmarkMatcherNumber(b *testing.B) {
	for _, n := range []int{10, 1000} {
		b.Run(fmt.Sprint(n, "-ranges"), func(b *testing.B) {
			matches := make([]string, n)
			for i := range matches {
				matches[i] = fmt.Sprintf("[%d, %d)", i, i+1)
			}
			m, err := matcherOf(matches...)
			if err != nil {
				b.Fatal(err)
			}
			for i := 0; b.Loop(); i++ {
				m.Number(float64(i % n))
			}
		})
	}
}

func TestPatternsThatAreSlowToCompileAreRefused(t *testing.T) {
	wide := "/(?i)[" + strings.Repeat("B-\U0001e942", 41) + "]/"
	classes := "/[" + strings.Repeat(`\p{Yi}`, 40) + "]/"
	for _, matches := range [][]string{{wide}, slices.Repeat([]string{classes}, 40)} {
		if _, err := matcherOf(matches...); err == nil || !strings.Contains(err.Error(), "too slow to compile") {
			t.Errorf("%.20s: %v", matches[0], err)
		}
	}
	ordinary := append(slices.Repeat([]string{`/(?i)^e-[а-я0-9]/`}, maxBuckets-2), `/(?i)[a-z一-龥]/`, `/\pL+/`)
	if _, err := matcherOf(ordinary...); err != nil {
		t.Error(err)
	}
}
