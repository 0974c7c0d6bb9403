// Package estimate turns tallies of randomized answers into counts and
// fractions with confidence intervals. See docs/estimates.md for the formulas.
//
// An Epoch is what is stored. A Sum adds epochs up, and yields a Window.
package estimate

import (
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

// Pane is the tally of one revision and stratum in one epoch.
type Pane struct {
	Revision  uint32
	Stratum   int
	Mechanism mechanism.Params
	S         mechanism.Prob // the sampling rate of this revision and stratum
	Answers   int64
	Ones      []int64 // by bit of the mechanism's answer
}

// Epoch is all that remains of a closed epoch.
type Epoch struct {
	Epoch query.Epoch
	Panes []Pane // empty when Omitted

	Omitted     bool // it is under the minimum batch
	Degraded    bool // a proxy never sealed it
	ThinStratum bool // a stratum has answers, but fewer than the minimum batch

	Answers    int64 // valid ones, also when Omitted
	Rejected   int64
	Incomplete int64
	Lost       int64 // see share.Tally.Lost
	// SmallestGroup is the number of answers in the smallest share.Group. The
	// aggregator sees each answer's revision, stratum and proxies, so an answer is
	// sure to hide only among those that match it in all three.
	SmallestGroup int64

	// The revision in force. Panes can also be of others.
	Revision  uint32
	Mechanism mechanism.Params
	S         []mechanism.Prob // by stratum
}

// ApplyMinBatch enforces the minimum batch on an epoch whose panes are
// complete, and sets Answers from them. With too few answers it sets Omitted
// and drops the panes. Otherwise it sets ThinStratum if some stratum has too
// few; an empty stratum reveals no answer, and is not thin.
func (e *Epoch) ApplyMinBatch(minBatch int) {
	if len(e.Panes) > 0 {
		e.Answers = 0
	}
	byStratum := map[int]int64{}
	for _, pane := range e.Panes {
		byStratum[pane.Stratum] += pane.Answers
		e.Answers += pane.Answers
	}
	e.ThinStratum = false
	if e.Omitted || len(e.Panes) == 0 || e.Answers < int64(max(minBatch, 1)) {
		e.Omitted, e.Panes = true, nil
		return
	}
	for _, answers := range byStratum {
		if answers > 0 && answers < int64(minBatch) {
			e.ThinStratum = true
		}
	}
}
