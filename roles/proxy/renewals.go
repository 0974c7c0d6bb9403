package proxy

import (
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/wire"
)

// A proxy fetches all of its cell's renewed certificates, and hands each to its
// client on request. Fetching them one by one would tell the aggregator which
// client is online.

// askForRenewals says in a catch-up where the last page from an aggregator ended.
func (p *Proxy) askForRenewals(aggregator peer.ID) int64 {
	cursor, _, err := p.renewals.Cursor(aggregator.String())
	if err != nil {
		p.diskFailed(err, 0)
	}
	return cursor
}

func (p *Proxy) takeRenewals(aggregator peer.ID, reply *wire.CatchUpReply) {
	if len(reply.Certificates) == 0 {
		return
	}
	err := p.renewals.Add(p.env.Directory.History(), reply.Certificates)
	if err == nil {
		err = p.renewals.SetCursor(aggregator.String(), reply.Renewals)
	}
	if err != nil {
		p.env.Log.Warn("cannot keep renewed certificates", "reason", err)
		return
	}
	p.follower.Refresh(aggregator, 0) // for the next page
}

// renewalOf returns a client's renewed certificate, unless it is the one shown.
func (p *Proxy) renewalOf(client peer.ID, shown protocol.Signed) []protocol.Signed {
	renewal, err := p.renewals.Get(client)
	if err != nil || renewal == nil || string(renewal) == string(shown) {
		return nil // the client asks again at its next catch-up
	}
	return []protocol.Signed{renewal}
}
