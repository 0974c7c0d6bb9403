package fault

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/cloudflare/circl/vdaf/prio3/arith/fp128"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/protocol/summed"
	"privapprox/protocol/wire"
)

// SummedEpoch is what misbehaving devices know of a summed query's epoch.
type SummedEpoch struct {
	Header    share.Header
	Mechanism *summed.Mechanism
	S         mechanism.Prob
	// Proxies are those that are up.
	Proxies []fleet.Member
}

// Duplicate has each sampled device send a fresh, honest report through every
// pair of proxies, under its own slot alone. It starts where honest devices do.
func (e SummedEpoch) Duplicate(ctx context.Context, g *Gateway, devices []Device, attempts *Attempts) error {
	random := mechanism.NewRandom()
	var slots []int
	for slot := range devices {
		if random.Chance(e.S) {
			slots = append(slots, slot)
		}
	}
	attempts.Turns += int64(len(slots))
	for _, pair := range slices.Repeat(e.pairs(), passes) {
		if err := e.send(ctx, g, pair, devices, slots, attempts, func(share []byte, _ summed.Side) []byte { return share }); err != nil {
			return err
		}
	}
	return nil
}

// Malform has every second device send shares of all ones, and the others shares that are a byte too long.
func (e SummedEpoch) Malform(ctx context.Context, g *Gateway, devices []Device, attempts *Attempts) error {
	var slots [2][]int
	for slot := range devices {
		slots[slot%2] = append(slots[slot%2], slot)
	}
	attempts.Turns += int64(len(devices))
	attempts.WrongLength += int64(len(slots[1]))
	allOnes := func(share []byte, _ summed.Side) []byte { return slices.Repeat([]byte{0xff}, len(share)) }
	tooLong := func(share []byte, _ summed.Side) []byte { return slices.Concat(share, []byte{0}) }
	pair := e.pairs()[0]
	return errors.Join(e.send(ctx, g, pair, devices, slots[0], attempts, allOnes), e.send(ctx, g, pair, devices, slots[1], attempts, tooLong))
}

// Stuffing is what a report with an invalid proof tries to add to the first bin.
const Stuffing = 100

// Stuff has every device send a well-formed report that adds Stuffing to the
// first bin. No proof can hold for it, so it goes with that of the honest report.
func (e SummedEpoch) Stuff(ctx context.Context, g *Gateway, devices []Device, attempts *Attempts) error {
	slots := make([]int, len(devices))
	for slot := range slots {
		slots[slot] = slot
	}
	attempts.Turns += int64(len(devices))
	const binsAt = 2 * sha256.Size // the first proxy's share of the bins follows the public share
	return e.send(ctx, g, e.pairs()[0], devices, slots, attempts, func(share []byte, side summed.Side) []byte {
		if side == summed.First {
			addTo(share[binsAt:], 0, Stuffing)
		}
		return share
	})
}

// addTo adds n to one bin of a vector of field elements that an honest role has made.
func addTo(vector []byte, bin int, n int64) {
	element := vector[bin*fp128.Size:][:fp128.Size]
	var value, change fp128.Fp
	_ = value.UnmarshalBinary(element)
	_ = change.SetUint64(uint64(max(n, -n)))
	if n < 0 {
		value.SubAssign(&change)
	} else {
		value.AddAssign(&change)
	}
	changed, _ := value.MarshalBinary()
	copy(element, changed)
}

func (e SummedEpoch) pairs() []summed.Allowed {
	consent := summed.Consent{}
	for _, proxy := range e.Proxies {
		consent[proxy.ID] = proxy.Operator
	}
	return consent.Pairs(e.Proxies, e.Header.Epoch)
}

// send shards a report for each of some slots, and sends a pair what spoil makes of the shares.
func (e SummedEpoch) send(ctx context.Context, g *Gateway, to summed.Allowed, devices []Device, slots []int,
	attempts *Attempts, spoil func([]byte, summed.Side) []byte) error {
	pair := to.Pair()
	digest, err := g.planDigest(ctx, pair[summed.First], e.Header)
	if err != nil {
		return err
	}
	sharder, err := e.Mechanism.Sharder(e.Header.Query, e.Header.Epoch, digest, to)
	if err != nil {
		return err
	}
	random := mechanism.NewRandom()
	offers := Offers{}
	for _, slot := range slots {
		report, err := sharder.Shard(nil, devices[slot].Truth, random)
		if err != nil {
			return err
		}
		for side, proxy := range pair {
			id, piece := e.Mechanism.Share(report, summed.Side(side))
			offers[proxy] = append(offers[proxy], Offer{uint32(slot), id, spoil(piece, summed.Side(side))})
		}
		attempts.Answers++
	}
	frame := func(batch wire.Batch) []byte {
		return (&wire.Reports{Plan: digest, Pair: pair, Batch: batch}).AppendFrame(nil)
	}
	return g.send(ctx, carrier{wire.ReportsProtocol, e.Header, frame}, offers, attempts.Verdicts)
}

// planDigest asks a proxy, once, for the signed plan that a header names.
func (g *Gateway) planDigest(ctx context.Context, proxy peer.ID, header share.Header) (digest [sha256.Size]byte, err error) {
	header.Epoch = 0
	if digest, known := g.plans[header]; known {
		return digest, nil
	}
	reply, err := g.catchUp(ctx, proxy)
	if err != nil {
		return digest, err
	}
	queries, plans := cmp.Or(reply.Bulletin, new(wire.Bulletin)).Documents()
	for _, raw := range queries {
		q, err := query.Open(raw)
		if err != nil {
			return digest, err
		}
		for _, raw := range plans {
			if p, err := plan.Open(raw, q); err == nil {
				g.plans[share.Header{Query: q.ID, Revision: p.Revision}] = raw.Digest()
			}
		}
	}
	if digest, known := g.plans[header]; known {
		return digest, nil
	}
	return digest, fmt.Errorf("proxy %s gave a misbehaving gateway no plan for query %s: %q", proxy, header.Query, reply.Refusal)
}

func (g *Gateway) catchUp(ctx context.Context, proxy peer.ID) (*wire.CatchUpReply, error) {
	certificate, err := g.certificate()
	if err != nil {
		return nil, err
	}
	stream, closeStream, err := g.open(ctx, proxy, wire.CatchUpProtocol)
	if err != nil {
		return nil, err
	}
	defer closeStream()
	if err := wire.Write(stream, &wire.CatchUp{Certificate: certificate, Sums: true}); err != nil {
		return nil, err
	}
	return wire.Read[wire.CatchUpReply](stream, wire.ReplyLimit)
}

// Expect tells the proxy that a query is summed, so that its runs hold sums.
func (p *Proxy) Expect(id query.ID, m *summed.Mechanism) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.summed == nil {
		p.summed = make(map[query.ID]*summed.Mechanism)
	}
	p.summed[id] = m
}

// spoilReport drops or alters shares as they arrive, since a summed query's run has none.
func (p *Proxy) spoilReport(share []byte) (keep bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.spoil(share[len(share)-1:], &p.deeds)
}

// alterSums takes turns at a small change and a gross one. The small one moves three
// deviations of the noise from the second bin to the first, which keeps the total.
// The gross one adds more to the first bin than the batch and its noise can explain.
func alterSums(m *summed.Mechanism, records []byte, deeds *Deeds) {
	shift := int64(math.Ceil(3 * math.Sqrt(2*m.Variance())))
	for record := range slices.Chunk(records, m.RecordSize()) {
		half, err := m.ParseRecord(record)
		switch {
		case err != nil || half.Sum == nil:
		case deeds.Shifted == deeds.Inflated:
			addTo(half.Sum, 0, shift)
			addTo(half.Sum, 1, -shift)
			deeds.Shifted++
			deeds.Moved += shift
		default:
			addTo(half.Sum, 0, half.Kept+10*shift)
			deeds.Inflated++
		}
	}
}
