// Package analyst submits queries to a fleet and follows their results.
// It is meant for programs outside, which get an Analyst from node.OpenAnalyst.
package analyst

import (
	"context"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/network"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/internal/link"
)

// ErrUnreachable matches an error after which the same call may yet succeed.
var ErrUnreachable = errors.New("no aggregator answered")

// Analyst makes calls with the key of its host. It is safe for concurrent use.
type Analyst struct{ env roles.Env }

// New returns an analyst. It connects on the first call.
func New(env roles.Env) *Analyst { return &Analyst{env} }

// Submit signs a query and starts it. Its first epoch is the next to begin.
func (a *Analyst) Submit(ctx context.Context, q *query.Query) (*wire.QueryStatus, error) {
	key := a.env.Host.Peerstore().PrivKey(a.env.Host.ID())
	signed, err := query.Sign(key, a.env.Directory.History().Fleet(), q.WithDefaults(), a.env.Clock.Now())
	if err != nil {
		return nil, err
	}
	return a.callForOne(ctx, &wire.Request{Op: wire.OpSubmit, Query: signed.Raw})
}

// Stop ends one of this analyst's queries, given its name or ID. The epochs
// that have ended are still published.
func (a *Analyst) Stop(ctx context.Context, name string) (*wire.QueryStatus, error) {
	return a.callForOne(ctx, &wire.Request{Op: wire.OpStop, Name: name})
}

// List returns the fleet's queries, ended ones too, oldest first.
func (a *Analyst) List(ctx context.Context) ([]wire.QueryStatus, error) {
	return a.callForQueries(ctx, &wire.Request{Op: wire.OpList})
}

func (a *Analyst) callForOne(ctx context.Context, request *wire.Request) (*wire.QueryStatus, error) {
	queries, err := a.callForQueries(ctx, request)
	if err != nil {
		return nil, err
	}
	if len(queries) != 1 {
		return nil, fmt.Errorf("the aggregator described %d queries instead of one", len(queries))
	}
	return &queries[0], nil
}

func (a *Analyst) callForQueries(ctx context.Context, request *wire.Request) ([]wire.QueryStatus, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*link.Timeout)
	defer cancel()
	var queries []wire.QueryStatus
	err := a.call(ctx, request, func(reply *wire.Reply) error {
		if reply.Query != nil {
			queries = append(queries, *reply.Query)
		}
		return nil
	})
	return queries, err
}

// call sends a request to the first aggregator that replies, and hands each
// reply to receive.
func (a *Analyst) call(ctx context.Context, request *wire.Request, receive func(*wire.Reply) error) error {
	request.Extended = true
	var failure error
	for _, aggregator := range a.env.Directory.History().Latest().Aggregators {
		var outcome error // what ended the call, if the network did not
		replied := false
		exchange := func(stream network.Stream) error {
			if err := wire.Write(link.Paced{Stream: stream}, request); err != nil {
				return err
			}
			for outcome == nil {
				reply, err := wire.Read[wire.Reply](stream, wire.ReplyLimit)
				if err != nil {
					return err
				}
				replied = true
				if reply.Done {
					outcome = replyError(request, reply)
					break
				}
				outcome = receive(reply)
			}
			return nil
		}
		kept := a.env.Host.Network().Connectedness(aggregator.ID) == network.Connected
		failure = link.Call(ctx, a.env.Host, aggregator, wire.AnalystProtocol, exchange)
		if failure != nil && kept && !replied && ctx.Err() == nil {
			// The connection may date from before a restart, which only a write shows. Any request is safe to repeat.
			failure = link.Call(ctx, a.env.Host, aggregator, wire.AnalystProtocol, exchange)
		}
		if failure == nil {
			return outcome
		}
		if errors.Is(ctx.Err(), context.Canceled) {
			return ctx.Err()
		}
		if replied {
			break
		}
	}
	return fmt.Errorf(`%w: %w; check that it is running, `+
		`and that the fleet's owner has listed this analyst (%s) with "privapprox fleet add"`,
		ErrUnreachable, failure, a.env.Host.ID())
}

func replyError(request *wire.Request, last *wire.Reply) error {
	switch {
	case request.Query.Extended() && !last.Extended:
		return protocol.Invalidf("the aggregator's privapprox is too old for this kind of query; ask the fleet's owner to upgrade it")
	case last.Invalid:
		return protocol.Invalidf("%s", last.Error)
	case last.Error != "":
		return errors.New(last.Error)
	}
	return nil
}
