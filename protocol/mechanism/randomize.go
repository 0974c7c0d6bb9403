package mechanism

import (
	"encoding/binary"
	"math/bits"
	"slices"
)

// Randomize overwrites dst with a fresh answer for t, and allocates only if dst
// is too small. The probabilities are exactly those that Epsilon is computed from.
//
// ε holds for every Truth: buckets out of range are ignored, and of the others
// only the first max_buckets count.
func (m *Mechanism) Randomize(dst *Answer, t Truth, r *Random) {
	dst.bits = slices.Grow(dst.bits[:0], m.Bytes())[:m.Bytes()]
	if m.params.Kind == Subset {
		m.randomizeSubset(dst.bits, t, r)
	} else {
		m.randomizeTwoCoin(dst.bits, t, r)
	}
}

// randomizeTwoCoin reports every bit as a true 0, then draws the true 1s afresh.
func (m *Mechanism) randomizeTwoCoin(answer []byte, t Truth, r *Random) {
	for at := 0; at < m.bits; at += 64 {
		width := min(64, m.bits-at)
		word := r.coins(^uint64(0)>>(64-width), m.exactB)
		for i := 0; i < width; i += 8 {
			answer[(at+i)/8] = byte(word >> i)
		}
	}
	left := m.maxBuckets
	for _, bucket := range t.Buckets() {
		if bucket < 0 || bucket >= m.buckets {
			continue
		}
		answer[bucket/8] &^= 1 << (bucket % 8)
		if r.source.Uint64() < m.exactA {
			set(answer, bucket)
		}
		left--
		if left == 0 {
			break
		}
	}
}

func (m *Mechanism) randomizeSubset(answer []byte, t Truth, r *Random) {
	truth := m.buckets // "no value"
	for _, bucket := range t.Buckets() {
		if bucket >= 0 && bucket < m.buckets {
			truth = bucket
			break
		}
	}
	clear(answer)
	decoys := m.params.W
	if r.Chance(m.params.A) {
		set(answer, truth)
		decoys--
	}
	// Floyd's algorithm draws a uniform set from the values other than the truth,
	// of which there are as many as buckets.
	other := func(i int) int { // i, plus 1 from the truth on, without a branch on it
		return i + int(uint64(truth-1-i)>>63)
	}
	for last := m.buckets - decoys; last < m.buckets; last++ {
		pick := other(r.IntN(last + 1))
		if isSet(answer, pick) {
			pick = other(last)
		}
		set(answer, pick)
	}
}

func set(answer []byte, bit int)        { answer[bit>>3] |= 1 << (bit & 7) }
func isSet(answer []byte, bit int) bool { return answer[bit>>3]&(1<<(bit&7)) != 0 }

// Valid reports whether Randomize could have made answer: it has the right
// length, its spare bits are zero and, under Subset, exactly W bits are set.
func (m *Mechanism) Valid(answer []byte) bool {
	if len(answer) != m.Bytes() || answer[len(answer)-1]>>((m.bits-1)%8+1) != 0 {
		return false
	}
	if m.params.Kind != Subset {
		return true
	}
	ones := 0
	for ; len(answer) >= 8; answer = answer[8:] {
		ones += bits.OnesCount64(binary.LittleEndian.Uint64(answer))
	}
	for _, b := range answer {
		ones += bits.OnesCount8(b)
	}
	return ones == m.params.W
}

// Tally adds a valid answer to ones, which has Bits elements.
func (m *Mechanism) Tally(ones []int64, answer []byte) {
	for i, b := range answer[:m.Bytes()] {
		for ; b != 0; b &= b - 1 {
			ones[8*i+bits.TrailingZeros8(b)]++
		}
	}
}
