package summed

import (
	"crypto/sha256"
	"errors"

	"github.com/cloudflare/circl/vdaf/prio3/histogram"
	"golang.org/x/crypto/cryptobyte"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

// Sharder makes a client's reports for one batch. It is for one goroutine.
type Sharder struct {
	header Header
	bins   int
	vdaf   *histogram.Histogram
}

// Sharder returns one for an epoch under a signed plan's digest, and a pair that the owner allows.
func (m *Mechanism) Sharder(id query.ID, epoch query.Epoch, plan [sha256.Size]byte, to Allowed) (*Sharder, error) {
	if to == (Allowed{}) {
		return nil, errors.New("no pair of proxies is allowed")
	}
	header := Header{Query: id, Epoch: epoch, Plan: plan, Pair: to.pair}
	context := header.Digest()
	vdaf, err := m.vdaf(context[:])
	return &Sharder{header: header, bins: m.bins, vdaf: vdaf}, err
}

// Header returns the header that the reports must be sent under.
func (s *Sharder) Header() Header { return s.header }

// Shard appends a report of a truth to dst:
//
//	ID | public share  first input share | public share  second input share
//	16 |      ShareSize(First)           |      ShareSize(Second)
//
// Either share alone says nothing of the truth. Together they are the truth,
// without noise. The bin is the first of its buckets in range, or else "no value".
func (s *Sharder) Shard(dst []byte, t mechanism.Truth, r *mechanism.Random) ([]byte, error) {
	bin := s.bins - 1
	for _, bucket := range t.Buckets() {
		if bucket >= 0 && bucket < s.bins-1 {
			bin = bucket
			break
		}
	}
	var id histogram.Nonce
	var seeds [4 * seedSize]byte
	r.Read(id[:])
	r.Read(seeds[:])
	return s.shard(dst, bin, id, seeds[:])
}

func (s *Sharder) shard(dst []byte, bin int, id histogram.Nonce, seeds []byte) ([]byte, error) {
	public, inputs, err := s.vdaf.Shard(uint64(bin), &id, seeds)
	if err != nil {
		return nil, err
	}
	report := cryptobyte.NewBuilder(append(dst, id[:]...))
	for i := range inputs {
		report.AddBytes(public)
		report.AddValue(&inputs[i])
	}
	return report.Bytes()
}

// Share returns the ID of a report from Shard, and one side's share of it.
func (m *Mechanism) Share(report []byte, side Side) (id, share []byte) {
	start := IDSize
	if side == Second {
		start += m.ShareSize(First)
	}
	return report[:IDSize], report[start:][:m.ShareSize(side)]
}
