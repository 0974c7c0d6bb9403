package share

import (
	"crypto/subtle"
	"math/big"
	"slices"
	"testing"

	"privapprox/protocol/mechanism"
)

// freeBits is the rank over GF(2) of the differences between draws. It is less
// than a draw's length in bits if some bit, or XOR of bits, never changes.
// Uniform draws fall short with a chance under 2⁻⁶⁴.
func freeBits(draw func() []byte) int {
	first := draw()
	origin := new(big.Int).SetBytes(first)
	basis := make(map[int]*big.Int) // by highest bit
	for range 8*len(first) + 64 {
		v := new(big.Int).SetBytes(draw())
		v.Xor(v, origin)
		for basis[v.BitLen()] != nil {
			v.Xor(v, basis[v.BitLen()])
		}
		if v.Sign() != 0 {
			basis[v.BitLen()] = v
		}
	}
	return len(basis)
}

func TestAllSharesButOneFixNoBitOfTheMessage(t *testing.T) {
	r := mechanism.NewSeededRandom(1)
	var answer mechanism.Answer
	eleven.Randomize(&answer, mechanism.NewTruth(3), r)
	size := Size(eleven)
	for k := 2; k <= 4; k++ {
		for missing := range k {
			got := freeBits(func() []byte {
				shares := Split(nil, header, &answer, 1, k, r)[IDSize:]
				return slices.Delete(shares, missing*size, (missing+1)*size)
			})
			if want := 8 * size * (k - 1); got != want {
				t.Errorf("without share %d of %d, %d of the others' %d bits are free", missing+1, k, got, want)
			}
		}
	}
}

// With a short nonce, one proxy could try each answer against the message ID.
func TestTheNonceHas128FreeBits(t *testing.T) {
	r := mechanism.NewSeededRandom(1)
	var answer mechanism.Answer
	eleven.Randomize(&answer, mechanism.NewTruth(3), r)
	got := freeBits(func() []byte {
		shares := Split(nil, header, &answer, 1, 2, r)[IDSize:]
		message := make([]byte, Size(eleven))
		subtle.XORBytes(message, shares[:len(message)], shares[len(message):])
		return message
	})
	if got != 128 {
		t.Errorf("the messages of one answer differ in %d free bits, want 128", got)
	}
}
