// Package scheme is the one place in protocol that knows the kinds of query. A
// Scheme says what an answer costs, how large its shares are, and how a pane is
// read. Plans, estimates, schedules, ledgers and stores go through it, and each
// role has one type switch on it for the steps that differ.
//
// A kind is one file that implements Scheme, and a case in New and in Choose.
//
// The package is used by the roles, and is not meant for programs outside.
package scheme

import (
	"privapprox/protocol"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/summed"
)

// Scheme is how a plan has its query answered. It never changes, so goroutines can share it.
type Scheme interface {
	// Params returns what New was given.
	Params() mechanism.Params
	// Cost is what one answer costs a device.
	Cost() Cost
	// ShareSize is the length of the largest share that a proxy gets, without its ID.
	ShareSize() int
	// Check refuses a scheme that breaks q's budget or [parameters] when no stratum is sampled above rate s.
	Check(q *query.Query, s float64) error
	// Privacy gives the figures for answers to q at sampling rate s, each of which
	// hides in a group of at least smallestGroup (0 if unknown).
	Privacy(q *query.Query, s float64, smallestGroup int64) Privacy

	// Bits is the length of a pane's tally.
	Bits() int
	// Noise is what the scheme adds to each entry of that tally.
	Noise() Noise
	// Read turns the tally of one or more answers into bins: one for each
	// bucket, and then one for "no value" if there is room.
	Read(bins []Bin, ones []int64, answers int64)

	sealed() // only this package adds kinds
}

// New checks a plan's parameters for a query's buckets.
func New(params mechanism.Params, buckets, maxBuckets int) (Scheme, error) {
	if params.Kind == mechanism.Summed {
		if maxBuckets > 1 {
			return nil, protocol.Invalidf("a summed answer is in one bucket, not up to %d", maxBuckets)
		}
		m, err := summed.New(params, buckets)
		if err != nil {
			return nil, err
		}
		return Summed{m}, nil
	}
	randomizer, err := mechanism.New(params, buckets, maxBuckets)
	if err != nil {
		return nil, err
	}
	return Local{randomizer}, nil
}

// Choice is the schemes with the least noise under a query's budget.
type Choice struct {
	// At returns the one for a plan whose highest sampling rate is s.
	At func(s float64) (Scheme, error)
	// RateLimit is the sampling rate at which no budget is left for an answer. It is 0 if At ignores s.
	RateLimit float64
	// MeanShareSize is the bytes of an answer divided by its shares, without their IDs.
	MeanShareSize float64
}

// Choose returns the Choice for a checked query.
func Choose(q *query.Query) (Choice, error) {
	if q.Mode == query.Summed {
		return chooseSummed(q)
	}
	return chooseLocal(q)
}

// Unit is a measure of privacy loss that adds up over answers. Each has its own ledger and caps.
type Unit string

// The units of a local and of a summed query.
const (
	LocalEpsilon Unit = "epsilon"
	Rho          Unit = "rho"
)

// Epsilon returns the ε that people are shown for an amount of the unit.
func (u Unit) Epsilon(amount float64) float64 {
	if u == Rho {
		return summed.Epsilon(amount)
	}
	return amount
}

// Amount returns the most of the unit that a cap on ε allows.
func (u Unit) Amount(epsilon float64) float64 {
	if u == Rho {
		return summed.Rho(epsilon)
	}
	return epsilon
}

// Cost is an amount of privacy loss.
type Cost struct {
	Unit   Unit
	Amount float64
	// Charge is the Amount in the ledger's whole units, rounded up.
	Charge int64
}
