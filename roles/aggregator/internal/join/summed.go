package join

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/estimate"
	"privapprox/protocol/fleet"
	"privapprox/protocol/scheme"
	"privapprox/protocol/share"
	"privapprox/protocol/summed"
)

// halves is the Kind whose runs hold a proxy's half of each batch's noisy sum.
type halves struct{ scheme scheme.Summed }

// mostBatches bounds a run. An honest one has a batch for each partner and acceptable plan.
const mostBatches = 256

// batch is what became of one pair's reports under one plan. Each report is in one of its three counts.
type batch struct {
	Revision   uint32 `json:"revision"`
	Kept       int64  `json:"kept"`
	Incomplete int64  `json:"incomplete"`
	Rejected   int64  `json:"rejected"`
	// Counts has the noisy bins. It is nil if the batch has Failed, or is under the minimum.
	Counts []int64 `json:"counts,omitempty"`
	// Failed is set if the batch was lost or refused.
	Failed bool `json:"failed,omitempty"`
}

type batchID = [summed.IDSize]byte

// held has a batch's halves by their proxies' places in the cell.
type held map[int]*summed.Half

func (h halves) RecordSize() int { return h.scheme.RecordSize() }

func (halves) Optional() bool { return true }

func (h halves) Check(records io.Reader, count int64, accept func(uint32) error) io.Reader {
	sorted := &sortedRecords{from: records, size: h.RecordSize(), left: count, accept: accept}
	if count > mostBatches {
		sorted.refusal = fmt.Errorf("%w: it has %d batches", ErrMalformed, count)
	}
	// A record can be larger than the reader's own buffer. The struct hides WriteTo, which would bypass this one.
	return struct{ io.Reader }{bufio.NewReaderSize(sorted, h.RecordSize())}
}

// tally works out each batch's ID for itself, so no proxy can say which plan or pair a half is of.
func (h halves) tally(c *Closing, cell int, runs []share.Run) (*Tally, error) {
	t := &Tally{Tally: share.Tally{Runs: make([]share.RunTally, len(runs))}}
	found, err := h.read(runs, t)
	if err != nil {
		return nil, err
	}
	for _, r := range c.Revisions {
		m, err := summed.New(r.Mechanism, c.Buckets)
		if err != nil {
			return nil, err
		}
		for _, pair := range c.pairs(cell) {
			id := summed.Header{Query: c.Query, Epoch: c.Epoch, Plan: r.Plan, Pair: pair}.ID()
			own := make(held)
			for proxy, half := range found[id] {
				if slices.Contains(pair[:], c.Cells[cell][proxy].ID) {
					own[proxy] = half
				} else {
					t.blame(proxy)
				}
			}
			delete(found, id)
			if len(own) > 0 {
				b, contested := own.combine(m, int64(max(c.MinBatch, 1)))
				b.Revision = r.Number
				t.addBatch(b, own, contested)
			}
		}
	}
	// The rest may be honest reports, under a plan that is too old or that a restore has lost.
	for _, id := range slices.SortedFunc(maps.Keys(found), func(a, b batchID) int { return bytes.Compare(a[:], b[:]) }) {
		b := found[id].largest()
		b.Failed = true
		t.addBatch(b, found[id], false)
	}
	return t, nil
}

// read returns the runs' halves. One with impossible counts fails its batch.
func (h halves) read(runs []share.Run, t *Tally) (map[batchID]held, error) {
	found := make(map[batchID]held)
	for proxy, run := range runs {
		for run.Records != nil {
			record := make([]byte, h.RecordSize())
			if _, err := io.ReadFull(run.Records, record); errors.Is(err, io.EOF) {
				break
			} else if err != nil {
				return nil, err
			}
			half, err := h.scheme.ParseRecord(record)
			if err != nil || reports(half) > math.MaxUint32 { // a slot's number has 32 bits
				t.blame(proxy)
				half = &summed.Half{Sum: []byte{}}
			}
			id := batchID(record)
			if found[id] == nil {
				found[id] = make(held)
			}
			found[id][proxy] = half
		}
	}
	return found, nil
}

func reports(h *summed.Half) int64 { return h.Kept + h.Incomplete + h.Rejected }

func (c *Closing) pairs(cell int) []summed.Pair {
	var members []fleet.Member
	for _, proxy := range c.Cells[cell] {
		members = append(members, fleet.Member{ID: proxy.ID, Operator: proxy.Operator})
	}
	return summed.Pairs(members, c.Epoch)
}

func (h held) list() (list []*summed.Half) {
	for _, proxy := range slices.Sorted(maps.Keys(h)) {
		list = append(list, h[proxy])
	}
	return list
}

// largest has the counts of the half with the most reports. Both halves count the
// same reports, so their sum would count them twice, and the smaller could hide a loss.
func (h held) largest() batch {
	half := slices.MaxFunc(h.list(), func(a, b *summed.Half) int { return cmp.Compare(reports(a), reports(b)) })
	return batch{Kept: half.Kept, Incomplete: half.Incomplete, Rejected: half.Rejected}
}

// combine decides a batch from one or both of its halves. It is contested if
// both proxies gave a sum and the two were refused, which honest proxies never cause.
func (h held) combine(m *summed.Mechanism, minBatch int64) (b batch, contested bool) {
	b = h.largest()
	list := h.list()
	first, second := list[0], list[len(list)-1]
	agreed := len(list) == 2 && first.Kept == second.Kept && first.IDs == second.IDs &&
		first.Incomplete == second.Incomplete && first.Rejected == second.Rejected
	switch {
	case agreed && b.Kept > 0 && b.Kept < minBatch:
	case first.Sum == nil && second.Sum == nil:
		// With so few reports there would have been no sum in any case.
		b.Failed = max(reports(first), reports(second)) >= minBatch
	case agreed && b.Kept > 0:
		counts, err := m.Combine(first, second)
		b.Counts = counts
		b.Failed = err != nil
	default:
		b.Failed = true
	}
	return b, b.Failed && len(list) == 2 && first.Sum != nil && second.Sum != nil
}

// blame counts a record that its proxy cannot honestly have sent.
func (t *Tally) blame(proxy int) {
	t.Runs[proxy].Shares++
	t.Runs[proxy].Rejected++
	t.Runs[proxy].Mismatched++
}

// addBatch charges a batch's proxies alike, so that neither can shift the blame to the other.
func (t *Tally) addBatch(b batch, by held, contested bool) {
	t.Batches = append(t.Batches, b)
	for proxy := range by {
		run := &t.Runs[proxy]
		run.Shares += b.Kept + b.Incomplete + b.Rejected
		run.Incomplete += b.Incomplete
		run.Rejected += b.Rejected
		if contested {
			run.Rejected += b.Kept
			run.Mismatched += b.Kept
		} else if b.Failed {
			run.Incomplete += b.Kept
		}
	}
}

func (halves) fill(c *Closing, closed *estimate.Epoch, tallies []*Tally) {
	for cell, tally := range tallies {
		if c.isIdle(cell) {
			closed.IdleCells++
		}
		if c.hasSilentPair(cell) {
			closed.FailedBatches++
		}
		for _, b := range tally.Batches {
			closed.Rejected += b.Rejected
			closed.Incomplete += b.Incomplete
			closed.Lost += b.Rejected + b.Incomplete
			switch {
			case b.Failed:
				closed.FailedBatches++
				closed.Incomplete += b.Kept
				closed.Lost += b.Kept
			case b.Counts == nil:
				closed.Answers += b.Kept // which stands only if there is no pane
				closed.Lost += b.Kept
			default:
				c.addToPane(closed, b)
			}
		}
	}
	closed.Degraded = closed.FailedBatches > 0 || closed.IdleCells > 0
	slices.SortFunc(closed.Panes, func(x, y estimate.Pane) int { return cmp.Compare(x.Revision, y.Revision) })
}

// isIdle reports whether a cell's devices may have had no pair to report to.
func (c *Closing) isIdle(cell int) bool {
	operators := make(map[string]bool)
	for _, proxy := range c.Cells[cell] {
		if !proxy.Excused && !proxy.Switched {
			operators[proxy.Operator] = true
		}
	}
	return len(operators) < len(summed.Pair{})
}

// hasSilentPair reports whether a whole batch may be missing without a trace.
// A pair has no batch if either proxy declined throughout the epoch.
func (c *Closing) hasSilentPair(cell int) bool {
	silent := make(map[peer.ID]bool)
	for _, proxy := range c.Cells[cell] {
		silent[proxy.ID] = proxy.Sealed.IsZero() && (!proxy.Excused || proxy.Switched)
	}
	return slices.ContainsFunc(c.pairs(cell), func(p summed.Pair) bool { return silent[p[0]] && silent[p[1]] })
}

func (c *Closing) addToPane(closed *estimate.Epoch, b batch) {
	pane := c.paneOf(closed, b.Revision, 0, len(b.Counts))
	pane.Answers += b.Kept
	pane.Batches++
	for bin, count := range b.Counts {
		pane.Ones[bin] += count
	}
}
