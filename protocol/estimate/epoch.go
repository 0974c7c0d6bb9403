// Package estimate turns tallies of randomized answers into counts and
// fractions with confidence intervals. See docs/estimates.md for the formulas.
//
// An Epoch is what is stored. A Sum adds epochs up, and yields a Window.
// Programs outside may use this package.
package estimate

import (
	"math"
	"slices"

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
	Ones      []int64 // by bit of the mechanism's answer; in a summed pane, noisy counts that can be negative
	// Batches counts those that a summed pane adds up, each with noise of its own.
	Batches int64
}

// Epoch is all that remains of a closed epoch.
type Epoch struct {
	Epoch query.Epoch
	Panes []Pane // empty when Omitted

	Omitted     bool // it is under the minimum batch
	Degraded    bool // a proxy never sealed it, or it lacks valid answers
	ThinStratum bool // a stratum's pane had answers, but fewer than the minimum batch

	Answers    int64 // valid ones, also those of strata's panes that were dropped
	Rejected   int64
	Incomplete int64
	Lost       int64 // see share.Tally.Lost and Unjoined
	// SmallestGroup is the number of answers in the smallest share.Group. The
	// aggregator sees each answer's revision, stratum and proxies, so an answer is
	// sure to hide only among those that match it in all three.
	SmallestGroup int64
	// FailedOver counts the answers in still smaller groups that a failover made,
	// by leaving shares with more than k proxies. SmallestGroup does not hold for them.
	FailedOver int64
	// Consented and Withheld count the devices that were connected when a summed
	// epoch closed, by whether their owners allow summed queries.
	Consented, Withheld int64
	// FailedBatches counts a summed epoch's batches that were refused, or may have been lost.
	FailedBatches int64
	// IdleCells counts the cells in which fewer than two operators' proxies summed throughout the epoch.
	IdleCells int64

	// The revision in force. Panes can also be of others.
	Revision  uint32
	Mechanism mechanism.Params
	S         []mechanism.Prob // by stratum
}

// ApplyMinBatch enforces the minimum batch on an epoch whose panes are
// complete, and sets Answers from them. It drops each pane that has too few,
// which could be solved for from the totals. With strata that sets ThinStratum and
// Degraded; without, the answers count as Lost. With too few answers left it sets
// Omitted instead, and drops all panes. Applying it again changes nothing.
func (e *Epoch) ApplyMinBatch(minBatch int) {
	if len(e.Panes) > 0 && !e.ThinStratum {
		e.Answers = e.paneAnswers()
	}
	least := int64(max(minBatch, 1))
	stratified := len(e.S) > 1 || slices.ContainsFunc(e.Panes, func(p Pane) bool { return p.Stratum > 0 })
	devices := e.paneDevices()
	e.Panes = slices.DeleteFunc(slices.Clone(e.Panes), func(p Pane) bool { return p.Answers < least })
	switch kept := e.paneAnswers(); {
	case e.Omitted || kept < least:
		e.Omitted = true
		e.ThinStratum = false
		e.Panes = nil
	case kept < e.Answers && stratified:
		e.ThinStratum = true
		e.Degraded = true
	case kept < e.Answers:
		// Another revision has another rate, so its answers are counted at the rate of those kept.
		e.Lost += int64(math.Round(float64(kept) * (devices/e.paneDevices() - 1)))
		e.Answers = kept
	}
}

// paneDevices is how many devices the panes' answers stand for.
func (e *Epoch) paneDevices() (devices float64) {
	for i := range e.Panes {
		devices += float64(e.Panes[i].Answers) / max(e.Panes[i].S, 1).Float()
	}
	return devices
}

func (e *Epoch) paneAnswers() (answers int64) {
	for i := range e.Panes {
		answers += e.Panes[i].Answers
	}
	return answers
}

// keepsThinPane reports an epoch that an earlier release stored with its thin
// panes. Only the minimum batch tells which those are, so a Sum omits the epoch
// unless ApplyMinBatch has dropped them.
func (e *Epoch) keepsThinPane() bool { return e.ThinStratum && e.paneAnswers() >= e.Answers }
