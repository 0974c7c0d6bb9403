package join

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/estimate"
	"privapprox/protocol/scheme"
	"privapprox/protocol/share"
	"privapprox/protocol/summed"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/store"
)

// halfOf has a sum of the given bins, or none without them.
func halfOf(kept, incomplete, rejected int64, bins ...uint64) summed.Half {
	h := summed.Half{Kept: kept, Incomplete: incomplete, Rejected: rejected}
	for _, bin := range bins {
		h.Sum = append(binary.LittleEndian.AppendUint64(h.Sum, bin), make([]byte, 8)...)
	}
	return h
}

// sent is a half that one of the proxies a, b and c sends for a pair, under the plan with that first byte.
type sent struct {
	by, pair string
	plan     byte
	half     summed.Half
}

// summedClosing accepts plans 1 and 2.
func summedClosing() *Closing {
	c := closingOf("abc", 1)
	params := must(summed.Best(4, 49, 1))
	c.Revisions = []Revision{{1, params, c.Revisions[0].S, [32]byte{1}}, {2, params, c.Revisions[0].S, [32]byte{2}}}
	return c
}

func closeSummed(t *testing.T, c *Closing, halves ...sent) (*estimate.Epoch, []wire.ProxyStatus) {
	t.Helper()
	m := must(summed.New(c.Revisions[0].Mechanism, 1))
	runs := map[peer.ID][]byte{}
	for _, s := range halves {
		header := summed.Header{Plan: [32]byte{s.plan}, Pair: summed.Pair{peer.ID(s.pair[:1]), peer.ID(s.pair[1:])}}
		runs[peer.ID(s.by)] = m.AppendRecord(runs[peer.ID(s.by)], header, 1, &s.half) // the number is not trusted
	}
	var tallies []*Tally
	for cell := range c.Cells {
		tallies = append(tallies, must(c.Join(cell, func(run store.Run) (io.ReadCloser, error) {
			return io.NopCloser(bytes.NewReader(share.Sort(runs[run.Proxy], m.RecordSize()))), nil
		})))
	}
	closed, statuses, err := c.Result(tallies)
	if err != nil {
		t.Fatal(err)
	}
	must(closed.MarshalBinary())
	return closed, statuses
}

// An honest batch of b and c, with 50 reports, goes with each case's batch of a and b.
func TestABatchCountsOnlyIfBothOfItsProxiesAgree(t *testing.T) {
	honest := halfOf(100, 3, 2, 30, 20)
	otherIDs := honest
	otherIDs.IDs[0] = 1
	against := func(lie summed.Half) []sent { return []sent{{"a", "ab", 2, lie}, {"b", "ab", 2, honest}} }
	both := func(plan byte, h summed.Half) []sent { return []sent{{"a", "ab", plan, h}, {"b", "ab", plan, h}} }
	for name, c := range map[string]struct {
		halves        []sent
		answers, lost int64
		degraded      bool
		mismatched    [3]int64
	}{
		"honest":               {both(2, honest), 150, 5, false, [3]int64{}},
		"the plan before":      {both(1, honest), 150, 5, false, [3]int64{}},
		"an unknown plan":      {both(3, honest), 50, 105, true, [3]int64{}},
		"under the minimum":    {both(2, halfOf(29, 3, 2)), 50, 34, false, [3]int64{}},
		"a sum of too few":     {both(2, halfOf(29, 0, 0, 7, 7)), 50, 29, false, [3]int64{}},
		"no exchange":          {both(2, halfOf(0, 100, 0)), 50, 100, true, [3]int64{}},
		"a stray report":       {[]sent{{"a", "ab", 2, halfOf(0, 1, 0)}}, 50, 1, false, [3]int64{}},
		"one half":             {against(honest)[1:], 50, 105, true, [3]int64{}},
		"one without a sum":    {against(halfOf(100, 3, 2)), 50, 105, true, [3]int64{}},
		"more kept":            {against(halfOf(101, 3, 2, 30, 20)), 50, 106, true, [3]int64{101, 101}},
		"none kept":            {against(halfOf(0, 0, 0, 30, 20)), 50, 105, true, [3]int64{100, 100}},
		"hidden losses":        {against(halfOf(100, 0, 0, 30, 20)), 50, 105, true, [3]int64{100, 100}},
		"other reports":        {against(otherIDs), 50, 105, true, [3]int64{100, 100}},
		"a wrong sum":          {against(halfOf(100, 3, 2, 3000, 20)), 50, 105, true, [3]int64{100, 100}},
		"impossible counts":    {against(halfOf(100, 1<<39, 2, 30, 20)), 50, 105, true, [3]int64{101, 100}},
		"an outsider's half":   {append(both(2, honest), sent{"c", "ab", 2, halfOf(900, 0, 0, 1, 1)}), 150, 5, false, [3]int64{2: 1}},
		"an outsider fills in": {[]sent{{"a", "ab", 2, honest}, {"c", "ab", 2, honest}}, 50, 105, true, [3]int64{2: 1}},
	} {
		other := halfOf(50, 0, 0, 5, 20)
		closed, statuses := closeSummed(t, summedClosing(), append(c.halves, sent{"b", "bc", 2, other}, sent{"c", "bc", 2, other})...)
		var mismatched [3]int64
		for i := range statuses {
			mismatched[i] = statuses[i].Mismatched
		}
		var first, batches int64
		for _, pane := range closed.Panes {
			first += pane.Ones[0]
			batches += pane.Batches
		}
		taken := (c.answers - 50) / 100
		if closed.Answers != c.answers || closed.Lost != c.lost || closed.Degraded != c.degraded || mismatched != c.mismatched ||
			first != 10+60*taken || batches != 1+taken {
			t.Errorf("%s: got %+v, with mismatches %v", name, closed, mismatched)
		}
	}
}

func TestOnlyALoneProxyThatDoesNotSumIsExcused(t *testing.T) {
	half := halfOf(100, 0, 0, 30, 20)
	batch := []sent{{"a", "ab", 2, half}, {"b", "ab", 2, half}}
	idle := []Sealer{{ID: "d", Operator: "d", Excused: true}, {ID: "e", Operator: "e", Excused: true}}
	for name, c := range map[string]struct {
		excused  bool
		more     []sent
		cells    [][]Sealer
		degraded bool
		statuses int
	}{
		"it declines":            {true, nil, nil, false, 2},
		"it is down":             {false, nil, nil, true, 3},
		"it had reports":         {true, []sent{{"a", "ac", 2, half}}, nil, true, 2},
		"a whole cell is silent": {true, nil, [][]Sealer{idle}, true, 2},
	} {
		closing := summedClosing()
		closing.Cells[0][2].Sealed = time.Time{}
		closing.Cells[0][2].Excused = c.excused
		closing.Cells = append(closing.Cells, c.cells...)
		closed, statuses := closeSummed(t, closing, slices.Concat(batch, c.more)...)
		if closed.Degraded != c.degraded || len(statuses) != c.statuses || closed.Answers != 100 {
			t.Errorf("%s: got %+v and %+v", name, closed, statuses)
		}
	}
}

func TestACellNeedsTwoOperatorsThatSummedThroughout(t *testing.T) {
	half := halfOf(100, 0, 0, 30, 20)
	sealed := time.Unix(1, 0)
	sums, declines := Sealer{Sealed: sealed}, Sealer{Excused: true}
	began, ceased := Sealer{Sealed: sealed, Switched: true}, Sealer{Excused: true, Switched: true}
	for name, c := range map[string]struct {
		cell         []Sealer
		idle, failed int64
	}{
		"one of two declines":       {[]Sealer{sums, declines}, 1, 0},
		"one of two began too late": {[]Sealer{sums, began}, 1, 0},
		"both decline":              {[]Sealer{declines, declines}, 1, 0},
		"two of four decline":       {[]Sealer{sums, sums, declines, declines}, 0, 0},
		"one of those just ceased":  {[]Sealer{sums, sums, declines, ceased}, 0, 0},
		"both of those just ceased": {[]Sealer{sums, sums, ceased, ceased}, 0, 1},
	} {
		for i := range c.cell {
			c.cell[i].Operator = "defg"[i : i+1]
			c.cell[i].ID = peer.ID(c.cell[i].Operator)
		}
		closing := summedClosing()
		closing.Cells = append(closing.Cells, c.cell)
		closed, _ := closeSummed(t, closing, sent{"a", "ab", 2, half}, sent{"b", "ab", 2, half})
		var stored estimate.Epoch
		err := stored.UnmarshalBinary(must(closed.MarshalBinary()))
		if err != nil || stored.IdleCells != c.idle || stored.FailedBatches != c.failed || stored.Degraded != (c.idle+c.failed > 0) {
			t.Errorf("%s: got %+v, %v", name, stored, err)
		}
	}
}

func TestARunHoldsTheLargestRecordsButNotTooMany(t *testing.T) {
	const buckets = 2047
	kind := KindOf(must(scheme.New(must(summed.Best(4, 49, buckets)), buckets, 1)))
	var run []byte
	for i := range uint16(mostBatches + 1) {
		run = append(binary.BigEndian.AppendUint16(run, i), make([]byte, kind.RecordSize()-2)...)
	}
	if n, err := io.Copy(io.Discard, kind.Check(bytes.NewReader(run), 3, nil)); err != nil || n != 3*int64(kind.RecordSize()) {
		t.Errorf("passed on %d bytes: %v", n, err)
	}
	if _, err := io.Copy(io.Discard, kind.Check(bytes.NewReader(run), mostBatches+1, nil)); !errors.Is(err, ErrMalformed) {
		t.Errorf("too many batches gave %v", err)
	}
}
