package summed

import (
	"bytes"
	"errors"

	"github.com/cloudflare/circl/vdaf/prio3/histogram"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/crypto/cryptobyte"
)

// Verifier does one proxy's part of Prio3 for one batch. It is for one goroutine.
type Verifier struct {
	mechanism *Mechanism
	side      Side
	key       histogram.VerifyKey
	vdaf      *histogram.Histogram

	// Reused from report to report.
	input     histogram.InputShare
	state     histogram.PrepState
	verifiers [2]histogram.PrepShare
}

// Verifier returns one for a batch, for the proxy with that node key.
func (m *Mechanism) Verifier(h Header, nodeKey crypto.PrivKey) (*Verifier, error) {
	self, err := peer.IDFromPrivateKey(nodeKey)
	if err != nil {
		return nil, err
	}
	side, inPair := h.Pair.Side(self)
	if !inPair {
		return nil, errors.New("this proxy is not in the batch's pair")
	}
	key, err := verifyKey(nodeKey, h.Pair[1-side], h)
	if err != nil {
		return nil, err
	}
	context := h.Digest()
	return m.verifier(side, key, context[:])
}

func (m *Mechanism) verifier(side Side, key histogram.VerifyKey, context []byte) (*Verifier, error) {
	vdaf, err := m.vdaf(context)
	if err != nil {
		return nil, err
	}
	v := &Verifier{mechanism: m, side: side, key: key, vdaf: vdaf}
	sizes := vdaf.Params()
	v.input.New(&sizes, uint(side))
	v.state.New(&sizes)
	v.verifiers[First].New(&sizes)
	v.verifiers[Second].New(&sizes)
	return v, nil
}

// Prepare appends a share's prepared form to dst, in PreparedSize bytes. Only the
// first EntrySize of them may go to the partner.
//
// A malformed share gets an entry too, of bytes that are no field elements, so
// that both proxies count its report as rejected.
func (v *Verifier) Prepare(dst []byte, id [IDSize]byte, share []byte) []byte {
	dst = append(dst, id[:]...)
	prepared, err := v.prepare(dst, id, share)
	if err != nil {
		return append(dst, bytes.Repeat([]byte{0xff}, v.mechanism.PreparedSize()-IDSize)...)
	}
	return prepared
}

func (v *Verifier) prepare(dst []byte, id histogram.Nonce, share []byte) ([]byte, error) {
	if len(share) != v.mechanism.ShareSize(v.side) { // circl panics on some wrong lengths
		return nil, errors.New("wrong size")
	}
	public := share[:publicSize]
	if err := v.input.UnmarshalBinary(share[publicSize:]); err != nil {
		return nil, err
	}
	state, verifier, err := v.vdaf.PrepInit(&v.key, &id, uint8(v.side), public, v.input)
	if err != nil {
		return nil, err
	}
	prepared := cryptobyte.NewBuilder(append(dst, public...))
	prepared.AddValue(verifier)
	prepared.AddValue(state)
	return prepared.Bytes()
}

// finish returns this proxy's share of a report's bins, if the two public shares
// are equal and the proof holds. It combines the verifier shares itself, since
// PrepNext checks no proof. The result is good until the next call.
func (v *Verifier) finish(prepared, partners []byte) (_ *histogram.OutShare, valid bool) {
	const verifierAt = IDSize + publicSize
	own, state := prepared[:len(partners)], prepared[len(partners):]
	if !bytes.Equal(own[:verifierAt], partners[:verifierAt]) {
		return nil, false
	}
	err := errors.Join(
		v.verifiers[v.side].UnmarshalBinary(own[verifierAt:]),
		v.verifiers[1-v.side].UnmarshalBinary(partners[verifierAt:]),
		v.state.UnmarshalBinary(state),
	)
	if err != nil {
		return nil, false
	}
	message, err := v.vdaf.PrepSharesToPrep(v.verifiers[:])
	if err != nil {
		return nil, false
	}
	bins, err := v.vdaf.PrepNext(&v.state, message)
	return bins, err == nil
}
