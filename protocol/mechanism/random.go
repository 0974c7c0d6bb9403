package mechanism

import (
	cryptorand "crypto/rand"
	"encoding/binary"
	"math/rand/v2"
)

// Prob is a probability as an integer over 2³². Plans carry these, so that a
// device and the aggregator compute with exactly the same number.
type Prob uint64

// One is certainty.
const One Prob = 1 << 32

// ProbOf rounds p down to a Prob. Values outside [0, 1] are clipped, and NaN is 0.
func ProbOf(p float64) Prob {
	if p > 0 {
		return Prob(min(p, 1) * float64(One))
	}
	return 0
}

// Float returns the probability, exactly.
func (p Prob) Float() float64 { return float64(p) / float64(One) }

// Random is a cryptographic generator (ChaCha8). It is not safe for
// concurrent use.
type Random struct {
	source  *rand.ChaCha8
	uniform *rand.Rand
}

// NewRandom returns a generator seeded by the operating system.
func NewRandom() *Random {
	var seed [32]byte
	_, _ = cryptorand.Read(seed[:]) // It ends the program rather than fail.
	return newRandom(seed)
}

// NewSeededRandom returns a repeatable generator for simulation and tests.
// It gives no privacy: whoever knows the seed can undo the noise.
func NewSeededRandom(seed uint64) *Random {
	var key [32]byte
	binary.BigEndian.PutUint64(key[:], seed)
	return newRandom(key)
}

func newRandom(seed [32]byte) *Random {
	source := rand.NewChaCha8(seed)
	return &Random{source: source, uniform: rand.New(source)}
}

// Chance returns true with probability p, exactly.
func (r *Random) Chance(p Prob) bool { return Prob(r.source.Uint64()>>32) < p }

// IntN returns a uniform integer in [0, n). It panics unless n is positive.
func (r *Random) IntN(n int) int { return r.uniform.IntN(n) }

// Read fills p with random bytes.
func (r *Random) Read(p []byte) { _, _ = r.source.Read(p) }

// Shuffle puts n elements in uniformly random order.
func (r *Random) Shuffle(n int, swap func(i, j int)) { r.uniform.Shuffle(n, swap) }

// coins sets each bit of lanes independently with probability threshold/2⁶⁴.
//
// Every lane compares a uniform 64-bit number of its own with the threshold,
// from the top digit down. One random word gives all lanes a digit and decides
// half of those still open, so 64 coins take about seven words.
func (r *Random) coins(lanes, threshold uint64) (heads uint64) {
	for ; lanes != 0 && threshold != 0; threshold <<= 1 {
		digit := -(threshold >> 63)
		differs := r.source.Uint64() ^ digit
		heads |= lanes & differs & digit
		lanes &^= differs
	}
	return heads
}
