package bench

import (
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	blankhost "github.com/libp2p/go-libp2p/p2p/host/blank"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"golang.org/x/sync/errgroup"

	membership "privapprox/protocol/fleet"
	"privapprox/protocol/wire"
)

// baselineProtocol is served on the proxy's host, so that a baseline uses the
// same connections as the proxy.
const baselineProtocol = "/privapprox/bench/1"

// caller is the least of a client that a proxy takes shares from: a key, a
// certificate and a connection.
type caller struct {
	host             host.Host
	shares, baseline network.Stream
	batches          []framedBatch
	reply            []byte
}

type framedBatch struct {
	frame  []byte
	shares int
}

// inParallel runs work(0) to work(n-1) at once, and returns the first error.
func inParallel(n int, work func(int) error) error {
	var group errgroup.Group
	for i := range n {
		group.Go(func() error { return work(i) })
	}
	return group.Wait()
}

// connect signs the certificates itself, since each invite waits for the disk.
func (r *proxyRig) connect(ctx context.Context, callers, slots int) error {
	fleetKey, err := readFleetKey(r.Aggregator.Dir)
	if err != nil {
		return err
	}
	address := r.Owner.Manifest().Proxies[0].AddrInfo()
	var group errgroup.Group
	group.SetLimit(16) // more would overflow the listener's queue of handshakes
	for i := range callers {
		c := new(caller)
		r.callers = append(r.callers, c)
		group.Go(func() error {
			return c.connect(ctx, address, fleetKey, &membership.Certificate{
				Cell: membership.DefaultCell, FirstSlot: uint64(i * slots), Slots: uint32(slots), ValidFrom: start,
				Expires: start.Add(30 * 24 * time.Hour),
			})
		})
	}
	return group.Wait()
}

func readFleetKey(dir string) (crypto.PrivKey, error) {
	path := filepath.Join(dir, "fleet.key")
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	if block, _ := pem.Decode(data); block != nil {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if private, ok := parsed.(ed25519.PrivateKey); ok {
			return crypto.UnmarshalEd25519PrivateKey(private)
		}
	}
	return nil, fmt.Errorf("%s is not an Ed25519 key in PKCS #8 PEM form", path)
}

func (c *caller) connect(ctx context.Context, proxy peer.AddrInfo, fleetKey crypto.PrivKey,
	certificate *membership.Certificate) (err error) {
	if c.host, err = newBareHost(); err != nil {
		return err
	}
	certificate.Client = c.host.ID()
	signed, err := membership.SignCertificate(fleetKey, certificate)
	if err != nil {
		return err
	}
	if err := c.host.Connect(ctx, proxy); err != nil {
		return err
	}
	if c.shares, err = c.host.NewStream(ctx, proxy.ID, wire.SharesProtocol); err != nil {
		return err
	}
	return wire.WriteFrame(c.shares, signed)
}

// newBareHost has a node's TCP, Noise and yamux, and none of its services.
func newBareHost() (host.Host, error) {
	key, _, err := crypto.GenerateEd25519Key(nil)
	if err != nil {
		return nil, err
	}
	id, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return nil, err
	}
	muxers := []upgrader.StreamMuxer{{ID: yamux.ID, Muxer: yamux.DefaultTransport}}
	security, err := noise.New(noise.ID, key, muxers)
	if err != nil {
		return nil, err
	}
	upgrade, err := upgrader.New([]sec.SecureTransport{security}, muxers, nil, nil, nil)
	if err != nil {
		return nil, err
	}
	transport, err := tcp.NewTCPTransport(upgrade, nil, nil, tcp.DisableReuseport())
	if err != nil {
		return nil, err
	}
	store, err := pstoremem.NewPeerstore()
	if err != nil {
		return nil, err
	}
	connections, err := swarm.NewSwarm(id, store, eventbus.NewBus())
	if err != nil {
		return nil, errors.Join(err, store.Close())
	}
	if err := errors.Join(store.AddPrivKey(id, key), connections.AddTransport(transport)); err != nil {
		return nil, errors.Join(err, connections.Close(), store.Close())
	}
	return blankhost.NewBlankHost(connections), nil
}

func (c *caller) close() error {
	if c.host == nil {
		return nil
	}
	return errors.Join(c.host.Close(), c.host.Peerstore().Close())
}

// openBaseline gives each caller a second stream, which serve answers.
func (r *proxyRig) openBaseline(ctx context.Context, serve func(network.Stream) error) error {
	r.proxy.Node.Host().SetStreamHandler(baselineProtocol, serving(serve))
	return r.each(func(c *caller) (err error) {
		c.baseline, err = c.host.NewStream(ctx, r.proxy.ID, baselineProtocol)
		return err
	})
}

// each has every caller work at once.
func (r *proxyRig) each(work func(*caller) error) error {
	return inParallel(len(r.callers), func(i int) error { return work(r.callers[i]) })
}

// send waits for each batch's acknowledgement before the next, as a client
// does, and fails unless every share was stored.
func (c *caller) send(batches []framedBatch) (err error) {
	for _, batch := range batches {
		if _, err := c.shares.Write(batch.frame); err != nil {
			return err
		}
		if c.reply, err = wire.ReadFrame(c.shares, wire.BatchLimit, c.reply); err != nil {
			return err
		}
		ack, err := wire.ParseAck(c.reply, batch.shares)
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(ack.Verdicts, func(v wire.Verdict) bool { return v != wire.Stored }); i >= 0 {
			return fmt.Errorf("the proxy did not store a share: %s", ack.Verdicts[i])
		}
	}
	return nil
}
