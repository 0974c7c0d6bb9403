// Package p2p builds the libp2p host of a node.
//
// A host has no DHT, mDNS, relay, port mapping or bootstrap list, and believes
// no address that a peer announces: it dials only what the manifest names.
package p2p

import (
	"errors"
	"fmt"
	"math"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/x/rate"
	"github.com/multiformats/go-multiaddr"

	"privapprox/protocol/fleet"
)

// Rules say whom a host talks to.
type Rules struct {
	// Dials returns the only peers that the host dials, with their addresses.
	Dials func() []fleet.Member
	// Admits says whether a peer that has dialled in may stay.
	Admits func(peer.ID) bool
	// MaxConnections caps those that come in, handshakes included.
	MaxConnections int
	// OpenToAll is set where Admits lets in strangers, who then get less each.
	OpenToAll bool
}

const (
	// An analyst's commands each connect with the same key, and a client that
	// has lost its network comes back before its old connection times out.
	connectionsPerPeer = 32
	streamsPerPeer     = 128
	// memoryPerPeer bounds what the multiplexer buffers for one peer.
	memoryPerPeer = 64 << 20
)

// New returns a host that does not listen yet.
func New(key crypto.PrivKey, rules Rules) (host.Host, error) {
	resources, err := newResourceManager(rules)
	if err != nil {
		return nil, err
	}
	store, err := pstoremem.NewPeerstore()
	if err != nil {
		return nil, errors.Join(err, resources.Close())
	}
	return libp2p.New(
		libp2p.Identity(key),
		libp2p.NoListenAddrs,
		libp2p.Transport(newTCP),
		libp2p.Transport(quic.NewTransport),
		libp2p.Security(noise.ID, noise.New),
		libp2p.Muxer(yamux.ID, quietMuxer{}),
		libp2p.SwarmOpts(swarm.WithDialRanker(tcpFirst)),
		libp2p.Peerstore(manifestAddresses{store, store, rules.Dials}),
		libp2p.ConnectionGater(gater{rules.Admits}),
		libp2p.ResourceManager(resources),
		// The default manager would hang up on all but 192 clients.
		libp2p.ConnectionManager(connmgr.NullConnMgr{}),
		libp2p.AddrsFactory(func([]multiaddr.Multiaddr) []multiaddr.Multiaddr { return nil }),
		// These would give up on UDP or IPv6 as a whole while a proxy is down.
		libp2p.UDPBlackHoleSuccessCounter(nil),
		libp2p.IPv6BlackHoleSuccessCounter(nil),
		libp2p.DisableRelay(),
		libp2p.DisableMetrics(),
		libp2p.DisableIdentifyAddressDiscovery(),
		libp2p.Ping(false),
		libp2p.UserAgent("privapprox"),
	)
}

// newResourceManager limits by peer, not by address. libp2p's defaults admit 8
// connections from one address, which would shut out a fleet behind a NAT.
func newResourceManager(rules Rules) (network.ResourceManager, error) {
	inbound := rcmgr.LimitVal(rules.MaxConnections)
	if rules.MaxConnections == 0 {
		inbound = rcmgr.BlockAllLimit
	}
	perPeer := rcmgr.ResourceLimits{ConnsInbound: connectionsPerPeer, StreamsInbound: streamsPerPeer, Memory: memoryPerPeer}
	if rules.OpenToAll {
		perPeer = rcmgr.ResourceLimits{ConnsInbound: connectionsPerPeer / 4, StreamsInbound: streamsPerPeer / 8, Memory: memoryPerPeer / 8}
	}
	limits := rcmgr.PartialLimitConfig{
		System:      rcmgr.ResourceLimits{ConnsInbound: inbound},
		PeerDefault: perPeer,
	}
	anyNumber := func(prefix int) []rcmgr.ConnLimitPerSubnet {
		return []rcmgr.ConnLimitPerSubnet{{PrefixLength: prefix, ConnCount: math.MaxInt32}}
	}
	return rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits.Build(rcmgr.InfiniteLimits)),
		rcmgr.WithLimitPerSubnet(anyNumber(32), anyNumber(56)),
		rcmgr.WithConnRateLimiters(&rate.Limiter{}),
		rcmgr.WithMetricsDisabled(),
	)
}

// Listen listens on every address, or fails.
func Listen(h host.Host, addresses []multiaddr.Multiaddr) error {
	for _, address := range addresses {
		if err := h.Network().Listen(address); err != nil {
			return fmt.Errorf("cannot listen on %s: %w", address, explainListen(err))
		}
	}
	return nil
}

// manifestAddresses is a peerstore whose addresses are the manifest's, whatever
// is added to it.
type manifestAddresses struct {
	peerstore.Peerstore
	peerstore.CertifiedAddrBook
	members func() []fleet.Member
}

func (m manifestAddresses) Addrs(id peer.ID) []multiaddr.Multiaddr {
	member, _ := fleet.Find(m.members(), id)
	return member.AddrInfo().Addrs
}

// gater hangs up on a peer as soon as the handshake shows who it is.
type gater struct{ admits func(peer.ID) bool }

func (g gater) InterceptSecured(direction network.Direction, id peer.ID, _ network.ConnMultiaddrs) bool {
	return direction == network.DirOutbound || g.admits(id)
}

func (gater) InterceptPeerDial(peer.ID) bool                      { return true }
func (gater) InterceptAddrDial(peer.ID, multiaddr.Multiaddr) bool { return true }
func (gater) InterceptAccept(network.ConnMultiaddrs) bool         { return true }

func (gater) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason) { return true, 0 }
