package proxy

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"privapprox/protocol/fleet"
	"privapprox/protocol/summed"
	"privapprox/protocol/wire"
	"privapprox/roles/internal/link"
	"privapprox/roles/proxy/internal/sums"
)

// greetTimeout is short, since an exchange may be waiting behind the greeting.
const greetTimeout = 5 * time.Second

func (p *Proxy) greetPartner(ctx context.Context, member fleet.Member) error {
	ctx, cancel := context.WithTimeout(ctx, greetTimeout)
	defer cancel()
	return p.callPartner(ctx, member, new(wire.Exchange), func(network.Stream, int64) error { return nil })
}

// askPartner swaps a batch's lists, as the proxy with the lower peer ID. The
// partner sends its list last, so to have it is to know that both are stored.
func (p *Proxy) askPartner(ctx context.Context, member fleet.Member, x sums.Exchange) error {
	request := &wire.Exchange{Query: x.Header.Query, Epoch: x.Header.Epoch, Plan: x.Header.Plan[:], Entries: x.Entries}
	return p.callPartner(ctx, member, request, func(stream network.Stream, entries int64) error {
		if entries == 0 {
			return nil // it has not sealed the batch, and is asked again
		}
		defer p.beginExchange(stream, x)()
		if err := x.CheckLength(entries); err != nil {
			return err
		}
		if err := p.sendList(ctx, stream, x); err != nil {
			return err
		}
		return p.hearList(ctx, stream, x, entries)
	})
}

func (p *Proxy) callPartner(ctx context.Context, member fleet.Member, request *wire.Exchange,
	then func(network.Stream, int64) error) error {
	err := link.Call(ctx, p.env.Host, member, wire.PartnerProtocol, func(stream network.Stream) error {
		if err := wire.Write(link.Paced{Stream: stream}, request); err != nil {
			return err
		}
		reply, err := wire.Read[wire.ExchangeReply](link.Paced{Stream: stream}, wire.SmallLimit)
		if err != nil {
			return err
		}
		if reply.Refusal != "" {
			return fmt.Errorf("refused: %.300q", reply.Refusal)
		}
		return then(stream, reply.Entries)
	})
	if err != nil && strings.Contains(err.Error(), "protocols not supported") {
		return errors.New("its privapprox has no summed queries; its operator can upgrade it")
	}
	return err
}

// servePartner answers a greeting, or swaps a batch's lists as the proxy with the
// higher peer ID. The batch's pair is the two ends of the stream, so no other peer can name it.
func (p *Proxy) servePartner(ctx context.Context, stream network.Stream) error {
	paced, from := link.Paced{Stream: stream}, stream.Conn().RemotePeer()
	request, err := wire.Read[wire.Exchange](paced, wire.SmallLimit)
	switch {
	case err != nil:
		return err
	case !p.isPartner(from):
		return wire.Write(paced, &wire.ExchangeReply{Refusal: "this proxy's manifest does not list the caller as its partner"})
	}
	var x sums.Exchange
	var open bool
	if len(request.Plan) == sha256.Size {
		header := summed.Header{Query: request.Query, Epoch: request.Epoch, Plan: [sha256.Size]byte(request.Plan)}
		header.Pair = summed.Pair{from, p.env.Host.ID()}
		x, open = p.summing.Find(header, p.env.Clock.Now())
	}
	other := p.summing.partners.find(from)
	switch {
	case !open && p.config.DeclineSummed:
		return wire.Write(paced, &wire.ExchangeReply{Refusal: "this proxy declines summed queries"})
	case !open:
		if other != nil && request.Plan == nil {
			other.alarm.Wake() // it may have been down when this proxy last asked
		}
		return wire.Write(paced, new(wire.ExchangeReply))
	}
	err = p.answerPartner(ctx, stream, x, request.Entries)
	if other != nil {
		p.reportPartner(ctx, other, err)
	}
	return err
}

func (p *Proxy) answerPartner(ctx context.Context, stream network.Stream, x sums.Exchange, entries int64) error {
	defer p.beginExchange(stream, x)()
	if err := x.CheckLength(entries); err != nil {
		return wire.Write(link.Paced{Stream: stream}, &wire.ExchangeReply{Refusal: err.Error()})
	}
	if err := wire.Write(link.Paced{Stream: stream}, &wire.ExchangeReply{Entries: x.Entries}); err != nil {
		return err
	}
	if err := p.hearList(ctx, stream, x, entries); err != nil {
		return err
	}
	return p.sendList(ctx, stream, x)
}

// beginExchange has Drain wait for a swap, and cuts off one that outlasts its deadline.
func (p *Proxy) beginExchange(stream network.Stream, x sums.Exchange) (end func()) {
	p.batches.Add(1)
	timer := time.AfterFunc(max(x.Until.Sub(p.env.Clock.Now()), link.Timeout), func() { _ = stream.Reset() })
	return func() {
		timer.Stop()
		p.batches.Add(-1)
	}
}

func (p *Proxy) sendList(ctx context.Context, stream network.Stream, x sums.Exchange) error {
	list, err := x.List()
	if err != nil {
		return err
	}
	defer list.Close()
	_, err = io.CopyBuffer(link.Paced{Stream: stream}, throttled{ctx, list, p.outbound}, make([]byte, largestRead))
	return err
}

func (p *Proxy) hearList(ctx context.Context, stream network.Stream, x sums.Exchange, entries int64) error {
	err := x.Hear(throttled{ctx, link.Paced{Stream: stream}, p.inbound}, entries)
	if err == nil {
		p.summing.summer.Wake()
	}
	return err
}
