package client

import (
	"fmt"

	"github.com/libp2p/go-libp2p/core/protocol"

	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/share"
	"privapprox/protocol/wire"
	"privapprox/roles/client/internal/outbox"
	"privapprox/roles/client/internal/state"
)

// A kind is the part of answering that differs between schemes. Only this
// file, and those named for a kind, know the kinds.
type kind interface {
	// permits returns why a policy refuses even one answer, or nil.
	permits(Policy) error
	// caps returns the limits that pay for answers, in the unit of the scheme's cost.
	caps(Policy) state.Caps
	// address sets the proxies that may be sent a job's shares, or returns why none can be sent.
	address(c *Client, j *job, manifest *fleet.Manifest) error
	// encode fills an entry with the shares of the devices' true answers.
	encode(j job, e *outbox.Entry, d devices, truths []mechanism.Truth, random *mechanism.Random) error
	// void keeps an entry's answers from being counted, in a way that no single share shows.
	void(*outbox.Entry)
	// route assigns each share to a proxy.
	route(e *outbox.Entry, connected []bool, random *mechanism.Random)
	// describe fills in a preview's costs, and returns a reason for refusal beyond those of permits.
	describe(p *Preview, q *query.Query, deadlines plan.Deadlines, o owned) error
	// draws returns some answers for a preview, each the bins that it would report.
	draws(mechanism.Truth) [][]int
}

func kindOf(s scheme.Scheme) kind {
	switch s := s.(type) {
	case scheme.Local:
		return local(s)
	case scheme.Summed:
		return summing(s)
	default:
		panic(fmt.Sprintf("the client has no kind for the scheme %T", s))
	}
}

// A transport is how an entry's shares travel.
type transport struct {
	protocol protocol.ID
	// failsOver is set if a share that its proxy does not acknowledge may go to another.
	failsOver bool
	// withholds returns why no proxy may be sent anything of an entry now, or nil.
	withholds func(Policy, *fleet.History, *outbox.Entry) error
	// frame encodes a proxy's shares of the first n answers, as many as fit.
	frame func(e *outbox.Entry, proxy int, answers []int) (frame []byte, n int)
}

// transportOf goes by the entry alone, since a restarted client may send before it
// has the plan. A label that names no kind is local.
func transportOf(e *outbox.Entry) transport {
	if e.Kind == outbox.Summed {
		// A report in two batches would be released twice, so it has no failover.
		return transport{protocol: wire.ReportsProtocol, withholds: withholdsReports, frame: reportsFrame}
	}
	never := func(Policy, *fleet.History, *outbox.Entry) error { return nil }
	return transport{protocol: wire.SharesProtocol, failsOver: true, withholds: never, frame: localFrame}
}

// local randomizes an answer on the device, and splits it by XOR among k operators.
type local scheme.Local

func (l local) permits(p Policy) error { return p.permitsEpsilon(l.Mechanism) }

func (local) caps(p Policy) state.Caps { return p.caps() }

func (local) address(c *Client, j *job, manifest *fleet.Manifest) error {
	j.proxies = j.policy.trusted(manifest.Proxies, c.certificate.get().Cell)
	if operators := fleet.Operators(j.proxies); operators < manifest.Shares {
		return fmt.Errorf("an answer needs proxies of %d operators, but the manifest and the policy's proxies leave %d",
			manifest.Shares, operators)
	}
	return nil
}

func (l local) encode(_ job, e *outbox.Entry, d devices, truths []mechanism.Truth, random *mechanism.Random) error {
	e.ShareSize = share.Size(l.Mechanism)
	e.Answers = make([]byte, 0, len(truths)*e.AnswerSize())
	var answer mechanism.Answer
	for i, truth := range truths {
		l.Randomize(&answer, truth, random)
		e.Answers = share.Split(e.Answers, e.Header, &answer, d.strata[i], e.Shares, random)
	}
	return nil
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

func (l local) draws(truth mechanism.Truth) [][]int {
	random := mechanism.NewRandom()
	draws := make([][]int, previewAnswers)
	var answer mechanism.Answer
	for i := range draws {
		l.Randomize(&answer, truth, random)
		for bit := range l.Bits() {
			if answer.Bytes()[bit/8]&(1<<(bit%8)) != 0 {
				draws[i] = append(draws[i], bit)
			}
		}
	}
	return draws
}

func localFrame(e *outbox.Entry, proxy int, answers []int) (frame []byte, n int) {
	batch := batchOf(e, proxy, answers)
	return batch.AppendFrame(nil), batch.Len()
}

// batchOf returns a proxy's shares of the first answers, as many as fit.
func batchOf(e *outbox.Entry, proxy int, answers []int) wire.Batch {
	_, _, first := e.Share(answers[0], proxy)
	batch := wire.Batch{Header: e.Header, ShareSize: len(first)}
	for _, answer := range answers {
		if batch.Full() {
			break
		}
		batch.Add(e.Share(answer, proxy))
	}
	return batch
}
