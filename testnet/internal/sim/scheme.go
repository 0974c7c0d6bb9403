package sim

import (
	"fmt"

	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/scheme"
)

// model is the part of a simulation that depends on the kind of query.
type model struct {
	epsilon float64 // the local ε of one answer, as a ledger charges it; 0 if there is none
	// tally has each device sample and answer, and counts it in its stratum's pane.
	tally func(e *estimate.Epoch, strata []int, truths []mechanism.Truth, random *mechanism.Random)
}

// modelOf is the testnet's only switch on the kind of query.
func modelOf(s scheme.Scheme, batches int) model {
	switch s := s.(type) {
	case scheme.Local:
		return model{epsilon: float64(s.MicroEpsilon()) / 1e6, tally: local{s}.tally}
	case scheme.Summed:
		return model{tally: summed{s, batches}.tally}
	default:
		panic(fmt.Sprintf("the simulator has no model of %T", s))
	}
}

type local struct{ scheme.Local }

func (l local) tally(e *estimate.Epoch, strata []int, truths []mechanism.Truth, random *mechanism.Random) {
	panes := e.Panes
	for i := range panes {
		panes[i].Ones = make([]int64, l.Bits())
	}
	var answer mechanism.Answer
	for device, truth := range truths {
		if pane := &panes[strata[device]]; random.Chance(pane.S) {
			l.Randomize(&answer, truth, random)
			l.Tally(pane.Ones, answer.Bytes())
			pane.Answers++
		}
	}
}

// summed deals the devices out to some batches.
type summed struct {
	scheme.Summed
	batches int
}

func (s summed) tally(e *estimate.Epoch, _ []int, truths []mechanism.Truth, random *mechanism.Random) {
	pane := &e.Panes[0]
	pane.Ones = make([]int64, s.Bins())
	counts := make([]int64, s.Bins())
	for batch := range s.batches {
		clear(counts)
		var kept int64
		for device := batch; device < len(truths); device += s.batches {
			if random.Chance(pane.S) {
				counts[s.binOf(truths[device])]++
				kept++
			}
		}
		if kept < minBatch {
			e.Lost += kept
			continue
		}
		pane.Answers += kept
		pane.Batches++
		for bin, count := range counts {
			pane.Ones[bin] += count + s.Mechanism.Noise(random) + s.Mechanism.Noise(random)
		}
	}
}

// binOf is the truth's bucket, or else the last bin, "no value".
func (s summed) binOf(truth mechanism.Truth) int {
	if buckets := truth.Buckets(); len(buckets) > 0 {
		return buckets[0]
	}
	return s.Bins() - 1
}
