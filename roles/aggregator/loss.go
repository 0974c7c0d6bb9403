package aggregator

import "privapprox/protocol/estimate"

// capLost keeps invented shares from claiming more lost answers than the fleet
// has slots. A register that fails, or has fewer slots than there are answers,
// caps nothing: the error is then too wide, which is the safe side.
func (a *Aggregator) capLost(e *estimate.Epoch) {
	if e.Lost <= e.Answers {
		return
	}
	_, slots, err := a.register.Count(nil)
	if err == nil && slots >= e.Answers {
		e.Lost = min(e.Lost, slots)
	}
}
