package aggregator

import (
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/network"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/wire"
	"privapprox/roles/internal/link"
)

var errNotListed = errors.New("this peer is not in the fleet's manifest")

func (a *Aggregator) serveCatchUp(_ context.Context, stream network.Stream) error {
	return link.ServeCatchUp(stream, a.env.Clock, a.announced, func(request *wire.CatchUp, reply *wire.CatchUpReply) (err error) {
		history, id := a.env.Directory.History(), stream.Conn().RemotePeer()
		if !Admits(history, id, a.env.Clock.Now()) {
			return errNotListed
		}
		// A bulletin that lacked a query would make the proxy forget it.
		if err := a.refresh(); err != nil {
			return err
		}
		if proxy, ok := fleet.Find(history.Latest().Proxies, id); ok {
			if err := a.hearProxy(id, request); err != nil {
				return err
			}
			if reply.Checkpoint, err = a.signCheckpoint(); err != nil {
				return err
			}
			if reply.Certificates, reply.Renewals, err = a.register.Renewals(proxy.Cell, request.Renewals); err != nil {
				a.env.Log.Error("cannot read the certificates", "reason", err)
			}
		}
		return nil
	})
}

// sync takes what the fleet key has signed on another machine, and returns what
// that machine lacks. Any analyst may carry it: the signatures are what counts.
func (a *Aggregator) sync(theirs *wire.Sync) (*wire.Sync, error) {
	if err := a.env.Directory.Merge(theirs.Manifests); err != nil {
		return nil, protocol.Invalidf("%w", err)
	}
	history := a.env.Directory.History()
	err := a.register.Add(history, theirs.Certificates)
	if err != nil {
		return nil, err
	}
	if a.cluster != nil {
		_ = a.shareSigned() // or else within lookEvery
	}
	ours := &wire.Sync{Manifests: history.Recent(0)}
	if ours.FirstFree, err = a.register.FirstFree(); err != nil {
		return nil, err
	}
	ours.Certificates, ours.After, err = a.register.Page(theirs.After)
	return ours, err
}
