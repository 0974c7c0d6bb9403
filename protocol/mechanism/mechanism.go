// Package mechanism turns a device's truth into a randomized answer, and says
// what that answer costs in privacy and in variance.
//
// The guarantee is local differential privacy: for any two truths and any
// answer, the probabilities of that answer differ by a factor of at most e^ε.
// It assumes only that the generator's state is secret, and that one truth is
// randomized once. See docs/privacy.md.
//
// Programs outside may use this package.
package mechanism

import (
	"math"

	"privapprox/protocol"
	"privapprox/protocol/internal/interval"
)

// Kind names a mechanism.
type Kind string

const (
	// TwoCoin reports each bucket's bit alone: the truth with probability P,
	// and otherwise 1 with probability Q.
	TwoCoin Kind = "two-coin"
	// Subset reports exactly W of the buckets and "no value": the true one
	// with probability A, and the others uniformly.
	Subset Kind = "subset"
	// Summed leaves the noise to two proxies. It is no Mechanism of this package; see package summed.
	Summed Kind = "summed"
)

// Params are a mechanism's integers, as a plan carries them. Those of the other
// kind are zero.
type Params struct {
	Kind Kind `json:"kind"`
	P    Prob `json:"p,omitempty"`
	Q    Prob `json:"q,omitempty"`
	A    Prob `json:"a,omitempty"`
	W    int  `json:"w,omitempty"`

	VDAF     string   `json:"vdaf,omitempty"`         // the proof system and its draft
	Chunk    int      `json:"chunk_length,omitempty"` // Prio3's
	Variance Fraction `json:"variance,omitzero"`      // σ² of each proxy's noise
}

// Fraction is an exact ratio.
type Fraction struct {
	Numerator   uint64 `json:"numerator"`
	Denominator uint64 `json:"denominator"`
}

// bucketLimit bounds an answer's size, and keeps products of a Prob and a
// number of bits within 64 bits.
const bucketLimit = 1 << 16

// Mechanism is a checked set of Params for one query's buckets. It never
// changes, so goroutines can share it.
type Mechanism struct {
	params     Params
	buckets    int
	maxBuckets int
	bits       int
	a, b       float64
	epsilon    float64
	// Two-coin's a and b exactly, over 2⁶⁴.
	exactA, exactB uint64
}

// New checks params for answers that set up to maxBuckets of the buckets. It
// refuses a mechanism whose ε is infinite, or whose answers say nothing (a ≤ b).
func New(params Params, buckets, maxBuckets int) (*Mechanism, error) {
	if err := checkShape(buckets, maxBuckets); err != nil {
		return nil, err
	}
	if params.Kind == Summed || params.VDAF != "" || params.Chunk != 0 || params.Variance != (Fraction{}) {
		return nil, protocol.Invalidf("a device randomizes only under %q or %q, which take no parameter of %q", Subset, TwoCoin, Summed)
	}
	switch params.Kind {
	case TwoCoin:
		switch {
		case params.A != 0 || params.W != 0:
			return nil, protocol.Invalidf("two-coin takes p and q; remove a and w")
		case params.P == 0 || params.P >= One:
			return nil, protocol.Invalidf("two-coin has p = %g; use a value between 0, which is all noise, and 1, which has none",
				params.P.Float())
		case params.Q == 0 || params.Q >= One:
			return nil, protocol.Invalidf("two-coin has q = %g, so some answers would prove the truth; use a value between 0 and 1",
				params.Q.Float())
		}
		m := twoCoin(params.P, params.Q, buckets, maxBuckets)
		return &m, nil
	case Subset:
		switch {
		case params.P != 0 || params.Q != 0:
			return nil, protocol.Invalidf("subset takes a and w; remove p and q")
		case maxBuckets != 1:
			return nil, protocol.Invalidf("subset reports one bucket, but max_buckets is %d; use two-coin", maxBuckets)
		case params.W < 1 || params.W > buckets:
			return nil, protocol.Invalidf("subset has w = %d; use 1 to %d", params.W, buckets)
		case params.A >= One:
			return nil, protocol.Invalidf("subset has a = %g, so an answer would rule buckets out; use a value below 1", params.A.Float())
		case params.A <= uninformative(params.W, buckets):
			return nil, protocol.Invalidf("subset has a = %g, which favours no true bucket; use a value above %d/%d",
				params.A.Float(), params.W, buckets+1)
		}
		m := subset(params.A, params.W, buckets)
		return &m, nil
	}
	return nil, protocol.Invalidf("unknown mechanism %q; use %q or %q", params.Kind, Subset, TwoCoin)
}

func checkShape(buckets, maxBuckets int) error {
	if buckets < 1 || buckets > bucketLimit {
		return protocol.Invalidf("a mechanism cannot have %d buckets; use 1 to %d", buckets, bucketLimit)
	}
	if maxBuckets < 1 {
		return protocol.Invalidf("max_buckets is %d; use 1 or more", maxBuckets)
	}
	return nil
}

// twoCoin needs 0 < p, q < One.
func twoCoin(p, q Prob, buckets, maxBuckets int) Mechanism {
	m := Mechanism{params: Params{Kind: TwoCoin, P: p, Q: q}, buckets: buckets, maxBuckets: min(maxBuckets, buckets), bits: buckets}
	gap := uint64(p * One) // a − b
	m.exactB = uint64((One - p) * q)
	m.exactA = m.exactB + gap
	m.a, m.b = float64(m.exactA)*0x1p-64, float64(m.exactB)*0x1p-64

	// Two truths differ in i bits one way and j the other, with i, j ≤ maxBuckets
	// and i+j ≤ buckets. The worst pair spends its bits on the dearer way first.
	yes := math.Log1p(float64(gap) / float64(m.exactB))       // ln(a/b)
	no := math.Log1p(float64(gap) / float64((One-p)*(One-q))) // ln((1−b)/(1−a))
	m.epsilon = float64(m.maxBuckets)*max(yes, no) + float64(min(m.maxBuckets, buckets-m.maxBuckets))*min(yes, no)
	return m
}

// subset needs 1 ≤ w ≤ buckets and uninformative(w, buckets) < a < One.
func subset(a Prob, w, buckets int) Mechanism {
	d := buckets + 1
	m := Mechanism{params: Params{Kind: Subset, A: a, W: w}, buckets: buckets, maxBuckets: 1, bits: d}
	m.a = a.Float()
	m.b = (float64(w) - m.a) / float64(d-1)
	// A set has probability a/C(d−1, w−1) if it holds the truth, and (1−a)/C(d−1, w)
	// if not. Their ratio is a(d−w)/((1−a)w) = 1 + (ad−w)/((1−a)w).
	m.epsilon = math.Log1p(float64(a*Prob(d)-One*Prob(w)) / float64((One-a)*Prob(w)))
	return m
}

// uninformative is the largest subset a for which a ≤ b.
func uninformative(w, buckets int) Prob { return One * Prob(w) / Prob(buckets+1) }

// Params returns what New was given.
func (m *Mechanism) Params() Params { return m.params }

// Bits is an answer's length: a bit for each bucket and, under Subset, a last
// one for "no value".
func (m *Mechanism) Bits() int { return m.bits }

// Bytes is an answer's length in whole bytes.
func (m *Mechanism) Bytes() int { return (m.bits + 7) / 8 }

// A is the probability that a true 1 is reported as 1.
func (m *Mechanism) A() float64 { return m.a }

// B is the probability that a true 0 is reported as 1.
func (m *Mechanism) B() float64 { return m.b }

// Variance is the noise that one answer adds to one bucket's count, averaged
// over the buckets. It takes truths to spread evenly over the buckets and "no
// value", each setting max_buckets of them, but at most half.
func (m *Mechanism) Variance() float64 {
	ones := min(float64(m.maxBuckets)/float64(m.buckets+1), 0.5)
	return interval.Noise(m.a, m.b, ones)
}
