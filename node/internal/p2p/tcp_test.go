package p2p

import (
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"privapprox/protocol/fleet"
)

func TestTCPIsPreferredAndQUICIsTheFallback(t *testing.T) {
	for _, want := range []string{"tcp", "quic-v1"} {
		t.Run(want, func(t *testing.T) {
			server := newHost(t, fleet.Member{})
			if err := Listen(server, []multiaddr.Multiaddr{
				multiaddr.StringCast("/ip4/127.0.0.1/udp/0/quic-v1"), multiaddr.StringCast("/ip4/127.0.0.1/tcp/0"),
			}); err != nil {
				t.Fatal(err)
			}
			member := fleet.Member{ID: server.ID()}
			for _, address := range server.Network().ListenAddresses() {
				member.Addresses = append(member.Addresses, address.String())
				if _, err := address.ValueForProtocol(multiaddr.P_TCP); err == nil && want != "tcp" {
					server.Network().(interface{ ListenClose(...multiaddr.Multiaddr) }).ListenClose(address)
				}
			}
			conn, err := newHost(t, member).Network().DialPeer(t.Context(), server.ID())
			if err != nil {
				t.Fatal(err)
			}
			if got := conn.ConnState().Transport; got != want {
				t.Errorf("connected over %s, want %s", got, want)
			}
		})
	}
}

func newHost(t *testing.T, dials fleet.Member) host.Host {
	t.Helper()
	key, _, err := crypto.GenerateEd25519Key(nil)
	if err != nil {
		t.Fatal(err)
	}
	h, err := New(key, Rules{Dials: func() []fleet.Member { return []fleet.Member{dials} }, Admits: func(peer.ID) bool { return true }, MaxConnections: 4})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = h.Close() })
	return h
}
