package client

import (
	"fmt"

	"github.com/libp2p/go-libp2p/core/protocol"

	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/scheme"
	"privapprox/protocol/share"
	"privapprox/protocol/wire"
	"privapprox/roles/client/internal/outbox"
	"privapprox/roles/client/internal/state"
)

// A kind is the part of answering that differs between schemes. Only this file knows the kinds.
type kind interface {
	// permits returns why a policy refuses even one answer, or nil.
	permits(Policy) error
	// caps returns the limits that pay for answers, in the unit of the scheme's cost.
	caps(Policy) state.Caps
	// proxies returns those that may be sent a share, or why they are too few.
	proxies(policy Policy, manifest *fleet.Manifest, cell string) ([]fleet.Member, error)
	// encode fills an entry with the shares of the devices' true answers.
	encode(e *outbox.Entry, d devices, truths []mechanism.Truth, random *mechanism.Random)
	// void keeps an entry's answers from being counted, in a way that no single proxy can see.
	void(*outbox.Entry)
	// route assigns each share to a proxy.
	route(e *outbox.Entry, connected []bool, random *mechanism.Random)
	// draw returns the bins that one answer would report, for a preview.
	draw(mechanism.Truth, *mechanism.Random) []int
}

func kindOf(s scheme.Scheme) kind {
	switch s := s.(type) {
	case scheme.Local:
		return local(s)
	default:
		panic(fmt.Sprintf("the client has no kind for the scheme %T", s))
	}
}

// A transport is how an entry's shares travel.
type transport struct {
	protocol protocol.ID
	// failsOver is set if a share that its proxy does not acknowledge may go to another.
	failsOver bool
	// frame encodes a proxy's shares of the first n answers, as many as fit.
	frame func(e *outbox.Entry, proxy int, answers []int) (frame []byte, n int)
}

// transportOf goes by the entry alone, since a restarted client may send before it
// has the plan. A label that names no kind is local.
func transportOf(*outbox.Entry) transport {
	return transport{protocol: wire.SharesProtocol, failsOver: true, frame: localFrame}
}

// local randomizes an answer on the device, and splits it by XOR among k operators.
type local scheme.Local

func (l local) permits(p Policy) error { return p.permitsEpsilon(l.Mechanism) }

func (local) caps(p Policy) state.Caps { return p.caps() }

func (local) proxies(policy Policy, manifest *fleet.Manifest, cell string) ([]fleet.Member, error) {
	proxies := policy.trusted(manifest.Proxies, cell)
	if operators := fleet.Operators(proxies); operators < manifest.Shares {
		return nil, fmt.Errorf("an answer needs proxies of %d operators, but the manifest and the policy's proxies leave %d",
			manifest.Shares, operators)
	}
	return proxies, nil
}

func (l local) encode(e *outbox.Entry, d devices, truths []mechanism.Truth, random *mechanism.Random) {
	e.ShareSize = share.Size(l.Mechanism)
	e.Answers = make([]byte, 0, len(truths)*e.AnswerSize())
	var answer mechanism.Answer
	for i, truth := range truths {
		l.Randomize(&answer, truth, random)
		e.Answers = share.Split(e.Answers, e.Header, &answer, d.strata[i], e.Shares, random)
	}
}

// void flips a bit of each answer's last share. The share stays random, but the
// answer fails its message ID, so the aggregator counts it as lost.
func (local) void(e *outbox.Entry) {
	for end := e.AnswerSize(); end <= len(e.Answers); end += e.AnswerSize() {
		e.Answers[end-1] ^= 1
	}
}

func (local) route(e *outbox.Entry, connected []bool, random *mechanism.Random) {
	e.Route(connected, random)
}

func (l local) draw(truth mechanism.Truth, random *mechanism.Random) (bins []int) {
	var answer mechanism.Answer
	l.Randomize(&answer, truth, random)
	for bit := range l.Bits() {
		if answer.Bytes()[bit/8]&(1<<(bit%8)) != 0 {
			bins = append(bins, bit)
		}
	}
	return bins
}

func localFrame(e *outbox.Entry, proxy int, answers []int) (frame []byte, n int) {
	batch := wire.Batch{Header: e.Header, ShareSize: e.ShareSize}
	for _, answer := range answers {
		if batch.Full() {
			break
		}
		batch.Add(e.Share(answer, proxy))
	}
	return batch.AppendFrame(nil), batch.Len()
}
