package p2p

import (
	"context"
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

const (
	// An end pings after hearing nothing for this long, and hangs up if no reply
	// comes in 10 s. The listener waits longer, so it pings only a dialler that
	// has fallen silent.
	diallerSilence  = time.Minute
	listenerSilence = 90 * time.Second
	// quicDelay is TCP's head start. QUIC is dialled sooner if TCP is refused.
	quicDelay = 2 * time.Second
)

// tcpFirst ranks addresses. QUIC must ping every 15 s to keep a NAT's mapping,
// and does not learn that a peer's process has died until it next sends.
func tcpFirst(addresses []multiaddr.Multiaddr) []network.AddrDelay {
	var overTCP, others []multiaddr.Multiaddr
	for _, address := range addresses {
		if _, err := address.ValueForProtocol(multiaddr.P_TCP); err == nil {
			overTCP = append(overTCP, address)
		} else {
			others = append(others, address)
		}
	}
	ranked := swarm.DefaultDialRanker(overTCP)
	for _, fallback := range swarm.DefaultDialRanker(others) {
		if len(overTCP) > 0 {
			fallback.Delay += quicDelay
		}
		ranked = append(ranked, fallback)
	}
	return ranked
}

// quietMuxer is Yamux with one ping a minute on an idle connection.
type quietMuxer struct{}

func (quietMuxer) NewConn(conn net.Conn, listener bool, scope network.PeerScope) (network.MuxedConn, error) {
	muxer := *yamux.DefaultTransport
	muxer.KeepAliveInterval = diallerSilence
	if listener {
		muxer.KeepAliveInterval = listenerSilence
	}
	// The round trip, first measured on connecting, only sizes receive windows.
	muxer.MeasureRTTInterval = 6 * time.Hour
	return muxer.NewConn(conn, listener, scope)
}

// newTCP builds a transport without the kernel's keep-alives, which libp2p sets
// to 30 s on both ends. Yamux's ping does their work, and also finds a peer
// that is hung or has left data unacknowledged.
func newTCP(upgrader transport.Upgrader, resources network.ResourceManager) (*tcp.TcpTransport, error) {
	// With SO_REUSEPORT, a second node on a taken port would start without complaint.
	return tcp.NewTCPTransport(quietUpgrader{upgrader}, resources, nil, tcp.DisableReuseport())
}

// quietUpgrader is the first to see a socket after the transport has set it up.
type quietUpgrader struct{ transport.Upgrader }

func (u quietUpgrader) Upgrade(ctx context.Context, t transport.Transport, conn manet.Conn,
	direction network.Direction, id peer.ID, scope network.ConnManagementScope) (transport.CapableConn, error) {
	stopKeepAlives(conn)
	return u.Upgrader.Upgrade(ctx, t, conn, direction, id, scope)
}

func (u quietUpgrader) UpgradeGatedMaListener(t transport.Transport, listener transport.GatedMaListener) transport.Listener {
	return u.Upgrader.UpgradeGatedMaListener(t, quietListener{listener})
}

type quietListener struct{ transport.GatedMaListener }

func (l quietListener) Accept() (manet.Conn, network.ConnManagementScope, error) {
	conn, scope, err := l.GatedMaListener.Accept()
	if err == nil {
		stopKeepAlives(conn)
	}
	return conn, scope, err
}

func stopKeepAlives(conn manet.Conn) {
	if socket, ok := conn.(interface{ SetKeepAlive(bool) error }); ok {
		_ = socket.SetKeepAlive(false) // failing costs only bytes
	}
}
