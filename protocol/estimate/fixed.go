package estimate

import (
	"math"
	"math/bits"
)

// fixed is a 128-bit two's-complement number with 32 bits after the point.
// Unlike a float's, its sums are exact: they do not depend on order, and
// subtracting a term leaves no trace of it.
type fixed struct{ high, low uint64 }

// termLimit bounds one term, and so leaves room to add up 2²⁵ of them.
const termLimit = 0x1p70

// add adds x, rounded towards zero so that adding −x undoes it. It needs
// |x| < termLimit.
func (f *fixed) add(x float64) {
	size := math.Abs(x)
	var term fixed
	if size < 0x1p31 {
		term.low = uint64(int64(size * 0x1p32))
	} else {
		term.high = uint64(size * 0x1p-32)
		term.low = uint64((size - float64(term.high)*0x1p32) * 0x1p32)
	}
	if x < 0 {
		term = term.negated()
	}
	f.merge(term)
}

func (f *fixed) merge(other fixed) {
	var carry uint64
	f.low, carry = bits.Add64(f.low, other.low, 0)
	f.high += other.high + carry
}

func (f fixed) negated() fixed {
	low, borrow := bits.Sub64(0, f.low, 0)
	return fixed{-f.high - borrow, low}
}

func (f fixed) float() float64 {
	if int64(f.high) < 0 {
		f = f.negated()
		return -(float64(f.high)*0x1p32 + float64(f.low)*0x1p-32)
	}
	return float64(f.high)*0x1p32 + float64(f.low)*0x1p-32
}
