package scheme

import (
	"privapprox/protocol/mechanism"
	"privapprox/protocol/share"
)

// Local is the scheme in which each device randomizes its own answer.
type Local struct{ *mechanism.Mechanism }

// Cost is the local ε of one answer, charged in millionths.
func (l Local) Cost() Cost {
	return Cost{Unit: LocalEpsilon, Amount: l.Epsilon(), Charge: l.MicroEpsilon()}
}

// ShareSize is the length of each XOR share.
func (l Local) ShareSize() int { return share.Size(l.Mechanism) }

func (Local) sealed() {}
