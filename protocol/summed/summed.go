// Package summed holds the maths of a summed query. A device splits its true bin
// between two proxies with Prio3, and each proxy adds noise to its half of the sum.
//
// The guarantee is zero-concentrated differential privacy, ρ = 1/σ² for each
// answer. It assumes that one proxy of the pair is honest, and that this proxy
// puts a report in one released sum at most. Two proxies that collude see the
// true bin. See docs/privacy.md.
//
// The package is shared by the roles. Programs outside need only Epsilon and Rho.
package summed

import (
	"math"
	"math/big"

	"github.com/cloudflare/circl/vdaf/prio3/arith/fp128"
	"github.com/cloudflare/circl/vdaf/prio3/histogram"

	"privapprox/protocol"
	"privapprox/protocol/mechanism"
)

// VDAF names the proof system and its draft, as a plan must.
const VDAF = "prio3-histogram/draft-irtf-cfrg-vdaf-13"

const (
	// IDSize is the length of a report's ID, which is Prio3's nonce.
	IDSize     = len(histogram.Nonce{})
	seedSize   = 32
	publicSize = 2 * seedSize

	// maxBins keeps a share within the 64 KiB that a frame's entry can hold.
	maxBins = 2048
	// These bounds on σ² keep the noise far inside 64 bits, and ρ inside the ledger's range.
	leastVariance, mostVariance = 1e-3, 1e12
)

// Mechanism is a checked set of parameters for one query's bins. It never
// changes, so goroutines can share it.
type Mechanism struct {
	params       mechanism.Params
	bins         int
	proofSize    int // bytes
	verifierSize int // bytes
}

// New checks params for a query with so many buckets. "No value" is one more bin.
func New(params mechanism.Params, buckets int) (*Mechanism, error) {
	m := &Mechanism{params: params, bins: buckets + 1}
	own := mechanism.Params{Kind: mechanism.Summed, VDAF: params.VDAF, Chunk: params.Chunk, Variance: params.Variance}
	switch {
	case params != own:
		return nil, protocol.Invalidf("a summed plan takes a VDAF, a chunk length and a variance, and nothing else")
	case params.VDAF != VDAF:
		return nil, protocol.Invalidf("the plan uses %.80q, but this privapprox has %q; upgrade privapprox", params.VDAF, VDAF)
	case buckets < 1 || m.bins > maxBins:
		return nil, protocol.Invalidf("a summed query cannot have %d buckets; use 1 to %d", buckets, maxBins-1)
	case params.Chunk < (chunkFor(m.bins)+1)/2 || params.Chunk > min(2*chunkFor(m.bins), m.bins):
		// Further from the root of the bins, a proof costs a device many times as much.
		return nil, protocol.Invalidf("a chunk length of %d does not suit %d bins; use about %d", params.Chunk, m.bins, chunkFor(m.bins))
	case !(m.Variance() >= leastVariance && m.Variance() <= mostVariance):
		return nil, protocol.Invalidf("the noise has σ² = %g; use %g to %g", m.Variance(), leastVariance, mostVariance)
	}
	vdaf, err := m.vdaf(nil)
	if err != nil {
		return nil, err
	}
	sizes := vdaf.Params()
	m.proofSize = int(sizes.ProofLength()) * fp128.Size
	m.verifierSize = int(sizes.VerifierLength())*fp128.Size + seedSize
	return m, nil
}

// Best returns the parameters with the least noise under which so many answers
// together cost at most ε.
func Best(epsilon float64, answers int64, buckets int) (mechanism.Params, error) {
	const denominator = 1e6
	each := PicoRho(epsilon) / max(answers, 1)
	if each < 2 {
		return mechanism.Params{}, protocol.Invalidf("ε = %g is too little for %d answers; raise it, or use a longer every", epsilon, answers)
	}
	// One unit less than the share leaves room for the rounding of PicoRho on another processor.
	variance := max(Pico/float64(each-1), leastVariance)
	return mechanism.Params{
		Kind:     mechanism.Summed,
		VDAF:     VDAF,
		Chunk:    chunkFor(buckets + 1),
		Variance: mechanism.Fraction{Numerator: uint64(math.Ceil(variance * denominator)), Denominator: denominator},
	}, nil
}

// chunkFor is the chunk length that the draft recommends, which gives the shortest proof.
func chunkFor(bins int) int { return int(math.Round(math.Sqrt(float64(bins)))) }

// vdaf returns a Prio3 instance, which is for one goroutine.
func (m *Mechanism) vdaf(context []byte) (*histogram.Histogram, error) {
	return histogram.New(2, uint(m.bins), uint(m.params.Chunk), context)
}

// Params returns what New was given.
func (m *Mechanism) Params() mechanism.Params { return m.params }

// Bins counts the buckets and "no value", which is the last.
func (m *Mechanism) Bins() int { return m.bins }

// Variance is σ², the parameter of the noise that one proxy adds to one bin of a batch.
func (m *Mechanism) Variance() float64 {
	return float64(m.params.Variance.Numerator) / float64(m.params.Variance.Denominator)
}

// PicoRho is the cost of one answer, ρ = 1/σ², in whole 10⁻¹² and rounded up.
func (m *Mechanism) PicoRho() int64 {
	numerator, denominator := m.exactVariance()
	cost := denominator.Mul(denominator, big.NewInt(Pico))
	cost.Add(cost, numerator).Sub(cost, big.NewInt(1))
	return cost.Div(cost, numerator).Int64()
}

func (m *Mechanism) exactVariance() (numerator, denominator *big.Int) {
	v := m.params.Variance
	return new(big.Int).SetUint64(v.Numerator), new(big.Int).SetUint64(v.Denominator)
}

// ShareSize is the length of what one proxy gets of a report, without the ID:
// the public share, then its input share.
func (m *Mechanism) ShareSize(side Side) int {
	if side == First {
		return publicSize + m.vectorSize() + m.proofSize + seedSize
	}
	return publicSize + 2*seedSize
}

// ReportSize is the length of what Shard appends.
func (m *Mechanism) ReportSize() int { return IDSize + m.ShareSize(First) + m.ShareSize(Second) }

// EntrySize is the length of a report's entry in the list for the partner:
// its ID, the public share and a verifier share.
func (m *Mechanism) EntrySize() int { return IDSize + publicSize + m.verifierSize }

// PreparedSize is the length of what Prepare appends: the entry, then the
// proxy's secret share of the bins and Prio3's joint seed.
func (m *Mechanism) PreparedSize() int { return m.EntrySize() + m.vectorSize() + seedSize }

func (m *Mechanism) vectorSize() int { return m.bins * fp128.Size }
