package client

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/fleet"
	"privapprox/protocol/wire"
	"privapprox/roles/internal/link"
)

// senders keeps one stream of shares open to each proxy, since opening one
// costs more than a share does.
type senders struct {
	bytes atomic.Int64 // of the batches written

	mu      sync.Mutex
	byProxy map[peer.ID]*sender
}

func (s *senders) to(proxy peer.ID) *sender {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byProxy == nil {
		s.byProxy = make(map[peer.ID]*sender)
	}
	if s.byProxy[proxy] == nil {
		s.byProxy[proxy] = &sender{turn: make(chan struct{}, 1)}
	}
	return s.byProxy[proxy]
}

// close is called when nothing is being sent.
func (s *senders) close() {
	for _, sender := range s.byProxy {
		sender.reset()
	}
}

type sender struct {
	turn        chan struct{} // a lock for the rest, which a waiter can give up on
	stream      network.Stream
	certificate *signedCertificate // the one that opened the stream
}

// send makes one round trip. A kept stream may have died unnoticed, so a
// failure on it is tried once more on a new one, which resent reports.
func (s *sender) send(ctx context.Context, c *Client, proxy fleet.Member, batch *wire.Batch, pauses int, patience time.Duration) (ack wire.Ack, resent bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return ack, false, ctx.Err()
	}
	if s.certificate != c.certificate.get() {
		s.reset()
	}
	kept := s.stream != nil
	if ack, err = s.exchange(ctx, c, proxy, batch, pauses); err != nil && kept && ctx.Err() == nil {
		ack, err = s.exchange(ctx, c, proxy, batch, pauses)
		resent = true
	}
	return ack, resent, err
}

func (s *sender) exchange(ctx context.Context, c *Client, proxy fleet.Member, batch *wire.Batch, pauses int) (ack wire.Ack, err error) {
	opening := s.stream == nil
	if opening {
		if s.stream, err = link.Open(ctx, c.env.Host, proxy, wire.SharesProtocol); err != nil {
			return ack, err
		}
		s.certificate = c.certificate.get()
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
	frame := batch.AppendFrame(nil)
	// Waiting for a turn and dialling take time, so this is the last thing before the write.
	if err := c.unpausedSince(pauses); err != nil {
		return ack, err
	}
	if _, err := stream.Write(frame); err != nil {
		return ack, err
	}
	c.senders.bytes.Add(int64(len(frame)))
	if frame, err = wire.ReadFrame(stream, wire.BatchLimit, frame); err != nil {
		return ack, err
	}
	return wire.ParseAck(frame, batch.Len())
}

func (s *sender) reset() {
	if s.stream != nil {
		_ = s.stream.Reset()
	}
	s.stream = nil
}
