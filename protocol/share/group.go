package share

import (
	"math"

	"privapprox/protocol/mechanism"
)

type groupKey struct{ revision, stratum, route uint32 }

// group is a Group that is still being counted.
//
// Random bits defeat the branch predictor, so they are counted without a
// branch, eight in one addition: byte j of pending[i] counts bit 8i+j. Those
// counters move to Ones before they can overflow.
type group struct {
	Group
	key       groupKey
	mechanism *mechanism.Mechanism
	pending   []uint64
}

// spread[b] has bit j of b in its byte j.
var spread = func() (table [256]uint64) {
	for b := range table {
		for j := range 8 {
			table[b] |= uint64(b>>j&1) << (8 * j)
		}
	}
	return table
}()

func newGroup(key groupKey, m *mechanism.Mechanism) *group {
	return &group{
		Group: Group{Revision: key.revision, Stratum: int(key.stratum), Route: key.route, Ones: make([]int64, m.Bits())},
		key:   key, mechanism: m, pending: make([]uint64, m.Bytes()),
	}
}

// add counts a valid answer.
func (g *group) add(answer []byte) {
	pending := g.pending[:len(answer)]
	for i, b := range answer {
		pending[i] += spread[b]
	}
	g.Answers++
	if g.Answers%math.MaxUint8 == 0 {
		g.flush()
	}
}

func (g *group) flush() {
	for bit := range g.Ones {
		g.Ones[bit] += int64(uint8(g.pending[bit/8] >> (bit % 8 * 8)))
	}
	clear(g.pending)
}
