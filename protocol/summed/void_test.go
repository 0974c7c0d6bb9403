package summed

import (
	"bytes"
	"testing"
)

func TestAVoidReportFailsItsProofThoughNeitherShareShowsIt(t *testing.T) {
	for _, buckets := range []int{1, 10, 100} {
		b := newBatch(withVariance(t, noNoise, buckets))
		report := b.report(0)
		b.Void(report)
		public := bytes.Clone(report[IDSize:][:publicSize])
		b.send(report, First, Second)
		// A proxy derives its part of the joint seed from its share, and the public share repeats it.
		for side := range b.prepared {
			entry := b.list(Side(side))
			if !bytes.Equal(entry[len(entry)-seedSize:], public[side*seedSize:][:seedSize]) {
				t.Errorf("%d buckets: proxy %d can see from its share that the report is void", buckets, side)
			}
		}
		if first, second := b.halves(1); first.Rejected != 1 || second.Rejected != 1 {
			t.Errorf("%d buckets: the halves are %+v and %+v, want the report rejected", buckets, first, second)
		}
	}
}
