package p2p

import (
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"

	"privapprox/protocol/fleet"
)

// Probe returns the peer that answers at a multiaddr. It asks for a peer that
// does not exist, so the handshake ends once the other side has proved its key.
// That works whomever the other side admits, and makes no connection.
func Probe(ctx context.Context, address string) (peer.ID, error) {
	key, _, err := crypto.GenerateEd25519Key(nil)
	if err != nil {
		return "", err
	}
	_, public, err := crypto.GenerateEd25519Key(nil)
	if err != nil {
		return "", err
	}
	nobody, err := peer.IDFromPublicKey(public)
	if err != nil {
		return "", err
	}
	h, err := New(key, Rules{
		Dials:  func() []fleet.Member { return []fleet.Member{{ID: nobody, Addresses: []string{address}}} },
		Admits: func(peer.ID) bool { return false },
	})
	if err != nil {
		return "", err
	}
	defer h.Close()
	_, err = h.Network().DialPeer(ctx, nobody)
	if mismatch, ok := errors.AsType[sec.ErrPeerIDMismatch](err); ok {
		return mismatch.Actual, nil
	}
	return "", DialCause(err)
}

// DialCause cuts libp2p's report of a failed dial down to its first cause.
func DialCause(err error) error {
	if failure, ok := errors.AsType[*swarm.DialError](err); ok && len(failure.DialErrors) > 0 {
		err = failure.DialErrors[0].Cause
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return errors.New("no reply in time")
	}
	return err
}

// StandIn listens with a node's key until stop, for Probe to find. It admits nobody.
func StandIn(key crypto.PrivKey, listen []string) (stop func() error, err error) {
	addresses, err := Local(listen)
	if err != nil {
		return nil, err
	}
	h, err := New(key, Rules{
		Dials: func() []fleet.Member { return nil }, Admits: func(peer.ID) bool { return false }, MaxConnections: 1000,
	})
	if err != nil {
		return nil, err
	}
	if err := Listen(h, addresses); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h.Close, nil
}
