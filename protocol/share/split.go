// Package share splits a randomized answer into XOR shares, sorts shares into
// runs, and joins runs back into tallies.
//
// The message that is split, and the ID that commits to it:
//
//	M  = answer bits ‖ stratum (1) ‖ nonce (16)
//	ID = SHA-256("PAshare1" ‖ query (16) ‖ epoch (8) ‖ revision (4) ‖ M)[:16]
//
// Integers are big endian. Any k−1 shares are uniformly random, and the nonce
// keeps their holders from testing guesses of M against the ID.
//
// Programs outside may use this package.
package share

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"slices"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

// IDSize is the length of a message ID in bytes.
const IDSize = 16

const (
	idTag        = "PAshare1" // Ends in the format's version. Short, so that 16 bits hash in one block.
	nonceSize    = 16
	revisionSize = 4
	headerSize   = len(idTag) + len(query.ID{}) + 8 + revisionSize
	strataLimit  = 256
)

// ID names a message and commits to it: an altered share changes the hash.
type ID [IDSize]byte

// Header is the public context that an ID binds a message to.
type Header struct {
	Query    query.ID
	Epoch    query.Epoch
	Revision uint32
}

// Size is the length of a message, and so of each share, under m.
func Size(m *mechanism.Mechanism) int { return m.Bytes() + 1 + nonceSize }

// ID computes a message's ID.
func (h Header) ID(message []byte) ID {
	var buffer [128]byte
	input := h.appendTo(buffer[:0])
	var sum [sha256.Size]byte
	if len(message) <= len(buffer)-headerSize {
		sum = sha256.Sum256(append(input, message...))
	} else {
		hash := sha256.New()
		hash.Write(input)
		hash.Write(message)
		hash.Sum(sum[:0])
	}
	return ID(sum[:IDSize])
}

func (h Header) appendTo(dst []byte) []byte {
	dst = append(append(dst, idTag...), h.Query[:]...)
	dst = binary.BigEndian.AppendUint64(dst, uint64(h.Epoch))
	return binary.BigEndian.AppendUint32(dst, h.Revision)
}

// Split appends ID ‖ share 1 ‖ … ‖ share k to dst, allocating only if dst lacks
// the room. It panics if k < 2, which would send the answer in the clear, if
// the stratum does not fit a byte, or if a was never randomized.
func Split(dst []byte, h Header, a *mechanism.Answer, stratum int, k int, r *mechanism.Random) []byte {
	bits := a.Bytes()
	if k < 2 || stratum < 0 || stratum >= strataLimit || len(bits) == 0 {
		panic("share: Split needs two or more shares, a stratum from 0 to 255 and a randomized answer")
	}
	size := len(bits) + 1 + nonceSize
	start := len(dst)
	dst = slices.Grow(dst, IDSize+k*size)[:start+IDSize+k*size]
	pads, last := dst[start+IDSize:len(dst)-size], dst[len(dst)-size:]

	copy(last, bits)
	last[len(bits)] = byte(stratum)
	r.Read(last[len(bits)+1:])
	id := h.ID(last)
	copy(dst[start:], id[:])

	r.Read(pads)
	for ; len(pads) > 0; pads = pads[size:] {
		subtle.XORBytes(last, last, pads[:size])
	}
	return dst
}
