package analyst

import (
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/wire"
)

var errEmptyReply = errors.New("the aggregator's reply is empty")

// ID returns the analyst's peer ID.
func (a *Analyst) ID() peer.ID { return a.env.Host.ID() }

// Fleet describes the fleet and its proxies.
func (a *Analyst) Fleet(ctx context.Context) (*wire.FleetStatus, error) {
	reply, err := a.callForReply(ctx, &wire.Request{Op: wire.OpFleet}, func(r *wire.Reply) bool { return r.Fleet != nil })
	return reply.Fleet, err
}

// Describe returns one query, given its name or ID, with its plan's revisions.
func (a *Analyst) Describe(ctx context.Context, name string) (*wire.QueryStatus, []wire.Revision, error) {
	reply, err := a.callForReply(ctx, &wire.Request{Op: wire.OpDescribe, Name: name}, func(r *wire.Reply) bool { return r.Query != nil })
	return reply.Query, reply.Revisions, err
}

// callForReply returns the reply that is wanted, or else an empty one.
func (a *Analyst) callForReply(ctx context.Context, request *wire.Request, wanted func(*wire.Reply) bool) (*wire.Reply, error) {
	found := new(wire.Reply)
	err := a.call(ctx, request, func(reply *wire.Reply) error {
		if wanted(reply) {
			found = reply
		}
		return nil
	})
	if err == nil && !wanted(found) {
		err = errEmptyReply
	}
	return found, err
}
