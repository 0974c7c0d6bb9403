package sim

import (
	"fmt"

	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/scheme"
)

// model is the part of a simulation that depends on the kind of query.
type model struct {
	epsilon float64 // of one answer, as a ledger charges it
	// tally has each device sample and answer, and counts it in its stratum's pane.
	tally func(panes []estimate.Pane, strata []int, truths []mechanism.Truth, random *mechanism.Random)
}

// modelOf is the testnet's only switch on the kind of query.
func modelOf(s scheme.Scheme) model {
	switch s := s.(type) {
	case scheme.Local:
		return model{epsilon: float64(s.MicroEpsilon()) / 1e6, tally: local{s}.tally}
	default:
		panic(fmt.Sprintf("the simulator has no model of %T", s))
	}
}

type local struct{ scheme.Local }

func (l local) tally(panes []estimate.Pane, strata []int, truths []mechanism.Truth, random *mechanism.Random) {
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
