package client

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"privapprox/protocol/fleet"
	"privapprox/protocol/wire"
	"privapprox/roles/internal/link"
)

// senders keeps one stream open for each proxy and protocol, since opening one
// costs more than a share does.
type senders struct {
	bytes atomic.Int64 // of the batches written

	mu   sync.Mutex
	open map[destination]*sender
}

type destination struct {
	proxy    peer.ID
	protocol protocol.ID
}

func (s *senders) to(proxy peer.ID, id protocol.ID) *sender {
	to := destination{proxy, id}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open == nil {
		s.open = make(map[destination]*sender)
	}
	if s.open[to] == nil {
		s.open[to] = &sender{turn: make(chan struct{}, 1)}
	}
	return s.open[to]
}

// close is called when nothing is being sent.
func (s *senders) close() {
	for _, sender := range s.open {
		sender.reset()
	}
}

type sender struct {
	turn        chan struct{} // a lock for the rest, which a waiter can give up on
	stream      network.Stream
	certificate *signedCertificate // the one that opened the stream
}

// A request is one frame of a delivery's shares, for one proxy.
type request struct {
	*delivery
	proxy  fleet.Member
	frame  []byte
	shares int
}

// send makes one round trip. A kept stream may have died unnoticed, so a
// failure on it is tried once more on a new one, which resent reports.
func (s *sender) send(ctx context.Context, r request, patience time.Duration) (ack wire.Ack, resent bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return ack, false, ctx.Err()
	}
	if s.certificate != r.certificate.get() {
		s.reset()
	}
	kept := s.stream != nil
	if ack, err = s.exchange(ctx, r); err != nil && kept && ctx.Err() == nil {
		ack, err = s.exchange(ctx, r)
		resent = true
	}
	return ack, resent, err
}

func (s *sender) exchange(ctx context.Context, r request) (ack wire.Ack, err error) {
	opening := s.stream == nil
	if opening {
		if s.stream, err = link.Open(ctx, r.env.Host, r.proxy, r.transport.protocol); err != nil {
			return ack, err
		}
		s.certificate = r.certificate.get()
	}
	stream := s.stream
	stop := context.AfterFunc(ctx, func() { _ = stream.Reset() })
	defer func() {
		if !stop() || err != nil {
			s.reset()
		}
	}()
	if opening {
		if err := wire.WriteFrame(stream, s.certificate.signed); err != nil {
			return ack, err
		}
	}
	// Waiting for a turn and dialling take time, so this is the last thing before the write.
	if err := r.unpausedSince(r.entry.Pauses); err != nil {
		return ack, err
	}
	if _, err := stream.Write(r.frame); err != nil {
		return ack, err
	}
	r.senders.bytes.Add(int64(len(r.frame)))
	reply, err := wire.ReadFrame(stream, wire.BatchLimit, nil)
	if err != nil {
		return ack, err
	}
	return wire.ParseAck(reply, r.shares)
}

func (s *sender) reset() {
	if s.stream != nil {
		_ = s.stream.Reset()
	}
	s.stream = nil
}
