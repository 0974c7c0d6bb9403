package summed

import "github.com/cloudflare/circl/vdaf/prio3/arith/fp128"

// Void makes a report from Shard fail its proof. It flips the lowest bit of the
// last element of the first proxy's share of the proof. That share stays uniform,
// and no public share depends on it, so neither proxy can tell before the exchange.
func (m *Mechanism) Void(report []byte) {
	report[IDSize+m.ShareSize(First)-seedSize-fp128.Size] ^= 1
}
