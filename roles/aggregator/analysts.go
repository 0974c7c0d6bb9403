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

// analystService answers analysts' requests from the other parts. It keeps no state.
type analystService struct {
	*common
	members *membership
	planner *planner
	closer  *closer
	reader  *reader
}

// serveAnalyst answers one request. The analyst keeps its side of the stream
// open for as long as it wants replies.
func (s *analystService) serveAnalyst(ctx context.Context, stream network.Stream) error {
	analyst := stream.Conn().RemotePeer()
	if !s.env.Directory.History().IsAnalyst(analyst) {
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
	last := &wire.Reply{Done: true, Extended: true}
	err = s.answer(wanted, analyst, request, send)
	switch {
	case wanted.Err() != nil:
		return wanted.Err()
	case request.Op == wire.OpWatch && errors.Is(err, store.ErrUnavailable):
		return err // a broken stream makes the analyst come back, or try another aggregator
	case err != nil:
		last.Error = err.Error()
		last.Invalid = errors.Is(err, protocol.ErrInvalid)
	}
	return send(last)
}

// understands reports whether the analyst would read a query's figures rightly.
func understands(request *wire.Request, l *liveQuery) bool {
	return request.Extended || !l.snapshot().entry.Query.Extended()
}

func (s *analystService) answer(ctx context.Context, analyst peer.ID, request *wire.Request, send func(*wire.Reply) error) error {
	if err := s.store.refresh(); err != nil && request.Op != wire.OpSync && request.Op != wire.OpSchema {
		return err
	}
	describe := func(l *liveQuery) error { return send(&wire.Reply{Query: s.queryStatus(l)}) }
	var l *liveQuery
	var err error
	switch request.Op {
	case wire.OpSubmit:
		l, err = s.planner.submit(s.group.Context(), analyst, request.Query)
	case wire.OpStop, wire.OpWatch, wire.OpDescribe, wire.OpHistory:
		l, err = s.queries.byName(request.Name)
	}
	if err != nil {
		return err
	}
	if l != nil && !understands(request, l) {
		return protocol.Invalidf("query %q is of a kind that this privapprox cannot show correctly; upgrade privapprox",
			l.snapshot().entry.Query.Name)
	}
	switch request.Op {
	case wire.OpSubmit:
		return describe(l)
	case wire.OpList:
		for _, l := range s.queries.all() {
			if !understands(request, l) {
				continue
			}
			if err := describe(l); err != nil {
				return err
			}
		}
		return nil
	case wire.OpStop:
		if owner := l.snapshot().entry.Query.Analyst; owner != analyst {
			return protocol.Invalidf("query %q is analyst %s's; they can stop it, and so does revoking them", request.Name, owner)
		}
		if err := s.planner.stop(s.group.Context(), l); err != nil {
			return err
		}
		return describe(l)
	case wire.OpWatch:
		return s.reader.watch(ctx, l, request, s.queryStatus, send)
	case wire.OpFleet:
		status, err := s.fleetStatus()
		if err != nil {
			return err
		}
		return send(&wire.Reply{Fleet: status})
	case wire.OpDescribe:
		return send(&wire.Reply{Query: s.queryStatus(l), Revisions: s.revisions(l)})
	case wire.OpSync:
		ours, err := s.members.sync(cmp.Or(request.Sync, new(wire.Sync)))
		if err != nil {
			return err
		}
		return send(&wire.Reply{Sync: ours})
	case wire.OpSchema:
		return s.members.serveSchema(request.Schema, send)
	case wire.OpHistory:
		return s.reader.history(l, cmp.Or(request.History, new(wire.History)), send)
	}
	return protocol.Invalidf("the aggregator does not know the operation %q; upgrade it", request.Op)
}
