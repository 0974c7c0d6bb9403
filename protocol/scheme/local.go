package scheme

import (
	"errors"
	"fmt"
	"math"

	"privapprox/protocol/internal/interval"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/share"
)

// roundingSlack, in units of 2⁻³², allows for e^ε differing in its last bit
// between processors. The ceiling on ε is checked without slack.
const roundingSlack = 2

// Local is the scheme in which each device randomizes its own answer.
type Local struct{ *mechanism.Mechanism }

// RandomizerOf returns the mechanism of a local scheme, and nil for any other.
func RandomizerOf(s Scheme) *mechanism.Mechanism {
	local, _ := s.(Local)
	return local.Mechanism
}

// Cost is the local ε of one answer, charged in millionths.
func (l Local) Cost() Cost {
	return Cost{Unit: LocalEpsilon, Amount: l.Epsilon(), Charge: l.MicroEpsilon()}
}

// ShareSize is the length of each XOR share.
func (l Local) ShareSize() int { return share.Size(l.Mechanism) }

// Check computes ε from the mechanism's own probabilities, and compares it with the query's.
func (l Local) Check(q *query.Query, s float64) error {
	b := q.Budget
	if b.Epsilon != 0 && l.Epsilon() > b.Epsilon {
		return fmt.Errorf("its ε of %.6f is over the budget's %v", l.Epsilon(), b.Epsilon)
	}
	switch zk, defined := l.EpsilonZK(s); { // ε_zk grows with s.
	case b.EpsilonZK != 0 && !defined:
		return errors.New("the budget sets epsilon_zk, which needs two-coin and every sampling rate under 1")
	case b.EpsilonZK != 0 && zk > b.EpsilonZK:
		return fmt.Errorf("its ε_zk of %.6f is over the budget's %v", zk, b.EpsilonZK)
	case q.Parameters == nil:
		return nil
	}
	want, err := byHand(q)
	if err != nil {
		return err
	}
	got := l.Params()
	near := max(got.A, want.A)-min(got.A, want.A) <= roundingSlack
	if want.Kind == mechanism.Subset && near && l.Epsilon() <= q.Parameters.Epsilon {
		got.A = want.A
	}
	if got != want {
		return errors.New("its mechanism is not the one that the query's [parameters] set")
	}
	return nil
}

// Privacy gives the local ε, and the figures that follow from it under more assumptions.
func (l Local) Privacy(q *query.Query, s float64, smallestGroup int64) Privacy {
	// From the ledger's charge, so that no figure is below what a device records.
	units := math.Ceil(float64(l.MicroEpsilon()) / (1e6 / decimals))
	epochs := q.EpochsPerDay()
	if q.Duration != 0 {
		epochs = min(epochs, float64(q.Duration)/float64(q.Every))
	}
	return Privacy{
		Epsilon:         units / decimals,
		EpsilonPerDay:   units * math.Ceil(epochs) / decimals,
		EpsilonZK:       roundUp(l.EpsilonZK(s)),
		EpsilonDP:       roundUp(l.EpsilonDP(s)),
		EpsilonShuffled: roundUp(mechanism.Shuffled(l.Epsilon(), smallestGroup, Delta)),
		Delta:           Delta,
		SmallestGroup:   smallestGroup,
	}
}

// Noise is all added by the devices, and none to a batch.
func (l Local) Noise() Noise { return Noise{A: l.A(), B: l.B()} }

// Read takes the mechanism's bias out of each bit's count.
func (l Local) Read(bins []Bin, ones []int64, answers int64) {
	noise := l.Noise()
	rest := 1.0
	for i, count := range ones {
		fraction := (float64(count)/float64(answers) - noise.B) / noise.Gap()
		bins[i] = Bin{fraction, noise.PerAnswer(interval.Clip(fraction), float64(answers))}
		rest -= fraction
	}
	// Two-coin has no bit for "no value". It is what the n buckets leave, and has
	// the noise of them all: of one true 1 unless there is no value, and 0s besides.
	if n := float64(len(ones)); len(bins) > len(ones) {
		bins[len(ones)] = Bin{rest, n * noise.PerAnswer((1-interval.Clip(rest))/n, float64(answers))}
	}
}

func (Local) sealed() {}
