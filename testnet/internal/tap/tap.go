// Package tap stands between a role and its libp2p host, to watch or disturb
// the streams that it opens. The role's own code runs unchanged.
package tap

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"privapprox/protocol/wire"
)

// Outgoing returns a host wrapper that passes each stream opened for a protocol through wrap.
func Outgoing(id protocol.ID, wrap func(network.Stream) network.Stream) func(host.Host) host.Host {
	return func(h host.Host) host.Host { return tappedHost{h, id, wrap} }
}

type tappedHost struct {
	host.Host
	id   protocol.ID
	wrap func(network.Stream) network.Stream
}

func (h tappedHost) NewStream(ctx context.Context, to peer.ID, ids ...protocol.ID) (network.Stream, error) {
	stream, err := h.Host.NewStream(ctx, to, ids...)
	if err == nil && slices.Contains(ids, h.id) {
		stream = h.wrap(stream)
	}
	return stream, err
}

// Fate is what becomes of a batch.
type Fate int

// The fates of a batch.
const (
	Delivered Fate = iota
	// Lost never reaches the proxy.
	Lost
	// AckLost is taken by the proxy, but the client does not learn that.
	AckLost
)

// Batches returns a wrapper for a client's host. decide sees each batch that
// the client writes, and must not keep it.
func Batches(decide func(proxy peer.ID, batch *wire.Batch) Fate) func(host.Host) host.Host {
	return Outgoing(wire.SharesProtocol, func(stream network.Stream) network.Stream {
		return &batchStream{Stream: stream, decide: decide}
	})
}

type batchStream struct {
	network.Stream
	decide    func(peer.ID, *wire.Batch) Fate
	certified bool // the first frame, which is no batch, has passed
}

var errCut = errors.New("the connection was cut")

// Write relies on a client writing one whole frame at a time.
func (s *batchStream) Write(frame []byte) (int, error) {
	if !s.certified {
		s.certified = true
		return s.Stream.Write(frame)
	}
	batch, err := wire.ParseBatch(frame[binary.Size(uint32(0)):])
	if err != nil {
		return 0, err
	}
	switch s.decide(s.Conn().RemotePeer(), &batch) {
	case Lost:
		return 0, errCut
	case AckLost:
		if _, err := s.Stream.Write(frame); err == nil {
			_, _ = wire.ReadFrame(s.Stream, wire.BatchLimit, nil)
		}
		return 0, errCut
	default:
		return s.Stream.Write(frame)
	}
}
