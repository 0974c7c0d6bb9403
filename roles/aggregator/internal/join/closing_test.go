package join

import (
	"bytes"
	"io"
	"math"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/roles/aggregator/internal/store"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// closingOf has one cell of proxies, named by their letters, and two shares an answer.
func closingOf(proxies string, epsilon float64) *Closing {
	c := &Closing{Buckets: 1, MaxBuckets: 1, Shares: 2, MinBatch: 30, Cells: make([][]Sealer, 1)}
	c.Revisions = []Revision{{Number: 1, Mechanism: must(mechanism.BestSubset(epsilon, 1)), S: []mechanism.Prob{mechanism.One}}}
	for _, name := range proxies {
		c.Cells[0] = append(c.Cells[0], Sealer{ID: peer.ID(name), Operator: string(name), Sealed: time.Unix(1, 0)})
	}
	return c
}

func windowOf(t *testing.T, e *estimate.Epoch) estimate.Window {
	t.Helper()
	q := &query.Query{Every: protocol.Duration(time.Hour), MaxBuckets: 1, Buckets: make([]query.Bucket, 1)}
	sum := estimate.NewSum(query.ID{}, q)
	if err := sum.Add(e); err != nil {
		t.Fatal(err)
	}
	return sum.Window(0, 1)
}

// Of 300 devices, 200 are in the bucket. The second proxy drops shares, and a third carries none.
func TestTheGridCoversTwoProxiesWithDrops(t *testing.T) {
	const runs = 400
	for _, c := range []struct {
		proxies string
		drops   float64
	}{{"ab", 0.05}, {"ab", 0.2}, {"abc", 0.5}} {
		closing, r := closingOf(c.proxies, 4), mechanism.NewSeededRandom(1)
		m := must(mechanism.New(closing.Revisions[0].Mechanism, 1, 1))
		size := share.Size(m)
		var counts, fractions, ifCapped float64
		for range runs {
			held := map[peer.ID][]byte{}
			var answer mechanism.Answer
			for device := range 300 {
				m.Randomize(&answer, mechanism.NewTruth(device/200), r)
				split := share.Split(nil, share.Header{Revision: 1}, &answer, 0, 2, r)
				for i, proxy := range []peer.ID{"a", "b"} {
					if i == 0 || !r.Chance(mechanism.ProbOf(c.drops)) {
						held[proxy] = append(append(held[proxy], split[:share.IDSize]...), 0, 0, 0, 1)
						held[proxy] = append(held[proxy], split[share.IDSize+i*size:][:size]...)
					}
				}
			}
			tally := must(closing.Join(0, func(run store.Run) (io.ReadCloser, error) {
				return io.NopCloser(bytes.NewReader(share.Sort(held[run.Proxy], share.RecordSize(size)))), nil
			}))
			closed, _, err := closing.Result([]*Tally{tally})
			if err != nil {
				t.Fatal(err)
			}
			score := func(rate *float64, miss, halfWidth float64) {
				if math.Abs(miss) <= halfWidth {
					*rate += 100.0 / runs
				}
			}
			b := windowOf(t, closed).Buckets[0]
			score(&counts, b.Count-200, b.CountError)
			score(&fractions, b.Fraction-2.0/3, b.FractionError)
			closed.Lost = tally.Lost()
			score(&ifCapped, b.Count-200, windowOf(t, closed).Buckets[0].CountError)
		}
		t.Logf("%+v: counts %.1f, fractions %.1f, counts with lone shares capped %.1f", c, counts, fractions, ifCapped)
		if counts < 93 || fractions < 93 || ifCapped >= 93 {
			t.Errorf("%+v: want only the last under 93%%", c)
		}
	}
}

func TestAFailoverLeavesTheOtherAnswersTheirBound(t *testing.T) {
	for _, c := range []struct {
		routes               map[uint32]int64
		smallest, failedOver int64
	}{
		{map[uint32]int64{0b011: 2000, 0b110: 2100, 0b111: 1}, 2000, 1},
		{map[uint32]int64{0b011: 2000, 0b111: 3000}, 2000, 0},
		{map[uint32]int64{0b111: 3000}, 3000, 0},
		{map[uint32]int64{0b011: 2000, 0b110: 1}, 1, 0}, // That may be a device that can reach no others.
	} {
		tally := &Tally{Tally: share.Tally{Runs: make([]share.RunTally, 3)}}
		for route, answers := range c.routes {
			tally.Groups = append(tally.Groups, share.Group{Revision: 1, Route: route, Answers: answers, Ones: []int64{answers, 0}})
		}
		closed, _, err := closingOf("abc", 1).Result([]*Tally{tally})
		if err != nil {
			t.Fatal(err)
		}
		p := windowOf(t, closed).Privacy
		if p.SmallestGroup != c.smallest || p.FailedOver != c.failedOver || (p.EpsilonShuffled == nil) != (c.smallest == 1) {
			t.Errorf("%+v gave %+v", c, p)
		}
	}
}
