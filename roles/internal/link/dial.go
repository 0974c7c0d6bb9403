package link

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"

	"privapprox/protocol/fleet"
)

// Timeout bounds one exchange with a peer, or one step of a long transfer.
const Timeout = 30 * time.Second

// Open opens a stream to a member, dialling the addresses in its manifest entry
// if there is no connection.
func Open(ctx context.Context, h host.Host, member fleet.Member, id protocol.ID) (network.Stream, error) {
	if h.Network().Connectedness(member.ID) != network.Connected {
		h.Peerstore().AddAddrs(member.ID, member.AddrInfo().Addrs, peerstore.PermanentAddrTTL)
		// Callers pace their own attempts, so libp2p's back-off is bypassed.
		if _, err := h.Network().DialPeer(network.WithForceDirectDial(ctx, "paced by the caller"), member.ID); err != nil {
			return nil, dialError(member, err)
		}
	}
	return h.NewStream(network.WithNoDial(ctx, "dialled above"), member.ID, id)
}

// dialError cuts libp2p's report of several lines down to its first cause.
func dialError(member fleet.Member, err error) error {
	var failure *swarm.DialError
	if errors.As(err, &failure) && len(failure.DialErrors) > 0 {
		err = failure.DialErrors[0].Cause
	}
	return fmt.Errorf("cannot reach %s: %w", strings.Join(member.Addresses, " or "), err)
}

// Call opens a stream, runs one exchange on it and closes it. The stream is
// reset if ctx ends first.
func Call(ctx context.Context, h host.Host, member fleet.Member, id protocol.ID, exchange func(network.Stream) error) error {
	opening, cancel := context.WithTimeout(ctx, Timeout)
	stream, err := Open(opening, h, member, id)
	cancel()
	if err != nil {
		return explainGated(err)
	}
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	if err := exchange(stream); err != nil {
		_ = stream.Reset()
		return explainGated(err)
	}
	_ = stream.Close() // the exchange is complete either way
	return nil
}

func explainGated(err error) error {
	var closed *network.ConnError
	if errors.As(err, &closed) && closed.Remote && closed.ErrorCode == network.ConnGated {
		return errors.New("it hung up, since its manifest does not list this node")
	}
	return err
}

// Paced is a stream on which each read and write must finish within Timeout,
// so that a transfer may be long but not stalled.
type Paced struct{ network.Stream }

func (p Paced) Read(b []byte) (int, error) {
	_ = p.SetReadDeadline(time.Now().Add(Timeout))
	return p.Stream.Read(b)
}

func (p Paced) Write(b []byte) (int, error) {
	_ = p.SetWriteDeadline(time.Now().Add(Timeout))
	return p.Stream.Write(b)
}

// Backoff yields delays that double from Min to Max, each drawn from the upper
// half of its range so that a fleet does not come back in step.
type Backoff struct {
	Min, Max time.Duration
	current  time.Duration
}

// Next returns the next delay.
func (b *Backoff) Next() time.Duration {
	b.current = min(max(2*b.current, b.Min), b.Max)
	return b.current/2 + rand.N(b.current/2+1)
}

// Reset starts again from Min.
func (b *Backoff) Reset() { b.current = 0 }

// AwaitClose returns when the other side of a stream, which has nothing more to
// say, closes it or speaks all the same, or when this side stops reading.
func AwaitClose(stream network.Stream) {
	_ = stream.SetReadDeadline(time.Time{})
	_, _ = stream.Read(make([]byte, 1))
}
