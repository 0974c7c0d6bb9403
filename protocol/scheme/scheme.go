// Package scheme is the one place in protocol that knows the kinds of query. A
// Scheme says what an answer costs, how large its shares are, and how a pane is
// read. Plans, estimates, schedules, ledgers and stores go through it, and each
// role has one type switch on it for the steps that differ.
//
// The package is shared by the roles, and is not meant for programs outside.
package scheme

import "privapprox/protocol/mechanism"

// Scheme is how a plan has its query answered. It never changes, so goroutines can share it.
type Scheme interface {
	// Params returns what New was given.
	Params() mechanism.Params
	// Cost is what one answer costs a device.
	Cost() Cost
	// ShareSize is the length of the largest share that a proxy gets, without its ID.
	ShareSize() int

	sealed() // only this package adds kinds
}

// New checks a plan's parameters for a query's buckets.
func New(params mechanism.Params, buckets, maxBuckets int) (Scheme, error) {
	randomizer, err := mechanism.New(params, buckets, maxBuckets)
	if err != nil {
		return nil, err
	}
	return Local{randomizer}, nil
}

// Unit is a measure of privacy loss that adds up over answers. Each has its own ledger and caps.
type Unit string

// LocalEpsilon is the unit of a local query.
const LocalEpsilon Unit = "epsilon"

// Cost is an amount of privacy loss.
type Cost struct {
	Unit   Unit
	Amount float64
	// Charge is the Amount in the ledger's whole units, rounded up.
	Charge int64
}
