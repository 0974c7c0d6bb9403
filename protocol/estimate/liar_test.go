package estimate

import (
	"math"
	"testing"

	"privapprox/protocol/mechanism"
)

// Whatever bits one answer has, it adds between −b/((a−b)s) and (1−b)/((a−b)s) to a count.
func TestOneAnswerMovesACountByABoundedAmount(t *testing.T) {
	const s = 0.5
	m := must(mechanism.New(coins, 3, 1))
	honest := windowOf(t, newQuery(3, nil), sample(0))
	lied := sample(0)
	lied.Panes[0].Answers++
	lied.Panes[0].Ones[0]++
	got := windowOf(t, newQuery(3, nil), lied)
	for bucket, want := range []float64{(1 - m.B()) / (m.A() - m.B()) / s, -m.B() / (m.A() - m.B()) / s} {
		if moved := got.Buckets[bucket].Count - honest.Buckets[bucket].Count; math.Abs(moved-want) > 1e-6 {
			t.Errorf("bucket %d moved by %.4f, want %.4f", bucket, moved, want)
		}
	}
}
