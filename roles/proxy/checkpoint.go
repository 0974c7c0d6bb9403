package proxy

import (
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/wire"
)

// checkpoint is the last one that the aggregator signed. Handing it back tells
// an aggregator that was put back from a snapshot what it has lost.
type checkpoint struct {
	mu     sync.Mutex
	signed protocol.Signed
	// lastSlot is the highest that the proxy has heard of.
	lastSlot int64
}

func (c *checkpoint) get() protocol.Signed {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.signed
}

// set ignores what is not a checkpoint.
func (c *checkpoint) set(signed protocol.Signed) {
	opened, _, err := protocol.Open[wire.Checkpoint](signed, protocol.KindCheckpoint)
	if err != nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.signed = signed
	c.lastSlot = max(c.lastSlot, opened.LastSlot)
}

// predates reports, once, that a certificate was issued after the checkpoint.
func (c *checkpoint) predates(certificate *fleet.Certificate) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	end := int64(certificate.FirstSlot) + int64(certificate.Slots)
	if c.signed == nil || end <= c.lastSlot {
		return false
	}
	c.lastSlot = end
	return true
}

func (p *Proxy) receive(aggregator peer.ID, reply *wire.CatchUpReply) {
	p.checkpoint.set(reply.Checkpoint)
	p.saver.Wake()
	p.takeRenewals(aggregator, reply)
}

// followGossip fetches the checkpoint that covers a plan which came by gossip.
func (p *Proxy) followGossip() {
	if aggregators := p.env.Directory.History().Latest().Aggregators; len(aggregators) == 1 && p.checkpoint.get() != nil {
		p.follower.Refresh(aggregators[0].ID, p.queries.Digest())
	}
}
