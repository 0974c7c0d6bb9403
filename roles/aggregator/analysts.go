package aggregator

import (
	"cmp"
	"context"
	"errors"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/store"
	"privapprox/roles/internal/link"
)

// serveAnalyst answers one request. The analyst keeps its side of the stream
// open for as long as it wants replies.
func (a *Aggregator) serveAnalyst(ctx context.Context, stream network.Stream) error {
	analyst := stream.Conn().RemotePeer()
	if !a.env.Directory.History().IsAnalyst(analyst) {
		return errNotListed
	}
	paced := link.Paced{Stream: stream}
	request, err := wire.Read[wire.Request](paced, wire.RequestLimit)
	if err != nil {
		return err
	}
	wanted, cancel := context.WithCancel(ctx)
	var listening sync.WaitGroup
	listening.Go(func() { link.AwaitClose(stream); cancel() })
	defer listening.Wait()
	defer stream.CloseRead() //nolint:errcheck // it only ends the goroutine above

	send := func(reply *wire.Reply) error { return wire.Write(paced, reply) }
	last := &wire.Reply{Done: true}
	if err := a.answer(wanted, analyst, request, send); wanted.Err() != nil {
		return wanted.Err()
	} else if request.Op == wire.OpWatch && errors.Is(err, store.ErrUnavailable) {
		return err // a broken stream makes the analyst come back, or try another aggregator
	} else if err != nil {
		last.Error, last.Invalid = err.Error(), errors.Is(err, protocol.ErrInvalid)
	}
	return send(last)
}

func (a *Aggregator) answer(ctx context.Context, analyst peer.ID, request *wire.Request, send func(*wire.Reply) error) error {
	if err := a.refresh(); err != nil && request.Op != wire.OpSync {
		return err
	}
	describe := func(l *liveQuery) error { return send(&wire.Reply{Query: a.queryStatus(l)}) }
	switch request.Op {
	case wire.OpSubmit:
		l, err := a.submit(a.group.Context(), analyst, request.Query)
		if err != nil {
			return err
		}
		return describe(l)
	case wire.OpList:
		for _, l := range a.all() {
			if err := describe(l); err != nil {
				return err
			}
		}
		return nil
	case wire.OpStop:
		l, err := a.byName(request.Name)
		if err != nil {
			return err
		}
		if owner := a.snapshot(l).entry.Query.Analyst; owner != analyst {
			return protocol.Invalidf("query %q is analyst %s's; they can stop it, and so does revoking them", request.Name, owner)
		}
		if err := a.stop(a.group.Context(), l); err != nil {
			return err
		}
		return describe(l)
	case wire.OpWatch:
		l, err := a.byName(request.Name)
		if err != nil {
			return err
		}
		return a.watch(ctx, l, request, send)
	case wire.OpFleet:
		status, err := a.fleetStatus()
		if err != nil {
			return err
		}
		return send(&wire.Reply{Fleet: status})
	case wire.OpDescribe:
		l, err := a.byName(request.Name)
		if err != nil {
			return err
		}
		return send(&wire.Reply{Query: a.queryStatus(l), Revisions: a.revisions(l)})
	case wire.OpSync:
		ours, err := a.sync(cmp.Or(request.Sync, new(wire.Sync)))
		if err != nil {
			return err
		}
		return send(&wire.Reply{Sync: ours})
	case wire.OpHistory:
		l, err := a.byName(request.Name)
		if err != nil {
			return err
		}
		return a.history(l, cmp.Or(request.History, new(wire.History)), send)
	}
	return protocol.Invalidf("the aggregator does not know the operation %q; upgrade it", request.Op)
}
