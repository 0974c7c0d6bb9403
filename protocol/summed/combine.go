package summed

import (
	"errors"
	"math"

	"github.com/cloudflare/circl/vdaf/prio3/arith/fp128"
)

// The reasons for which Combine gives no counts.
var (
	ErrDisagree    = errors.New("the two proxies kept different reports")
	ErrUnderBatch  = errors.New("the batch is under the minimum")
	ErrImplausible = errors.New("the sum is outside what the noise can explain")
)

// Combine adds a batch's halves, and returns each bin's count with both proxies'
// noise. Its checks catch only gross changes: a proxy can bias a sum unseen.
func (m *Mechanism) Combine(first, second *Half) ([]int64, error) {
	if first.Kept != second.Kept || first.Kept < 0 || first.IDs != second.IDs {
		return nil, ErrDisagree
	}
	if first.Sum == nil && second.Sum == nil {
		return nil, ErrUnderBatch
	}
	sum, other := make(fp128.Vec, m.bins), make(fp128.Vec, m.bins)
	if sum.UnmarshalBinary(first.Sum) != nil || other.UnmarshalBinary(second.Sum) != nil {
		return nil, ErrImplausible
	}
	sum.AddAssign(other)

	// An honest bin is 7 deviations out about once in 10¹¹, and an honest total 6 once in 10⁸.
	deviation, kept := math.Sqrt(2*m.Variance()), float64(first.Kept)
	counts := make([]int64, m.bins)
	missing := kept
	for bin := range sum {
		count, small := signed(sum[bin])
		if !small || float64(count) < -7*deviation || float64(count) > kept+7*deviation {
			return nil, ErrImplausible
		}
		counts[bin] = count
		missing -= float64(count)
	}
	if math.Abs(missing) > 6*deviation*math.Sqrt(float64(m.bins)) {
		return nil, ErrImplausible
	}
	return counts, nil
}

// signed reads a field element as an integer near zero. It reports false for
// one that 63 bits cannot hold, whose low bits could look like a plausible count.
func signed(e fp128.Fp) (_ int64, small bool) {
	if n, err := e.GetUint64(); err == nil {
		return int64(n), n <= math.MaxInt64
	}
	var negated fp128.Fp
	negated.SubAssign(&e)
	n, err := negated.GetUint64()
	return -int64(n), err == nil && n <= math.MaxInt64
}
