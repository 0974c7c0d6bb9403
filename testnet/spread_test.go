package testnet

import (
	"sync"
	"syscall"
	"testing"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/node"
	"privapprox/protocol/estimate"
	"privapprox/testnet/internal/rig"
)

func TestQueryReaches500ClientsAndALateOne(t *testing.T) {
	const clients = 500
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil || limit.Cur < 16*clients {
		t.Skipf("needs %d file descriptors, and has %d", 16*clients, limit.Cur)
	}
	f := newTestFleet(t, rig.Options{})
	database := f.levels(1)
	for range clients + 1 {
		_, err := f.JoinClient(database, 1)
		f.must(err)
	}
	early, late := f.Clients[:clients], f.Clients[clients]
	for _, member := range early {
		f.must(member.Start())
	}
	f.must(f.Clock.Settle(f.ctx))
	for _, proxy := range f.Proxies {
		if got := proxy.Node.Proxy.Status().Clients; got != clients {
			t.Fatalf("a proxy has %d clients, want %d", got, clients)
		}
	}

	// The clock stands still, so no client catches up: this is gossip alone.
	var err error
	f.query, err = f.Analyst.Submit(f.ctx, f.parse(sharpQuery))
	f.must(err)
	for _, member := range early {
		f.must(member.Node.Client.Await(f.ctx, f.query.ID, 1))
	}

	// With the aggregator gone, only a proxy can tell the latecomer.
	f.must(f.Aggregator.Stop())
	f.must(late.Start())
	f.must(late.Node.Client.Await(f.ctx, f.query.ID, 1))
	f.must(f.Aggregator.Start())

	f.run(0)
	expect(t, f.windows(1)[0], estimate.StatusOK, clients+1, 0, 0)
}

func TestAggregatorNeverHasAConnectionToAClient(t *testing.T) {
	var mu sync.Mutex
	met := make(map[peer.ID]bool)
	f := newTestFleet(t, rig.Options{Prepare: func(m *rig.Member) {
		if m.Role != node.RoleAggregator {
			return
		}
		m.Options.WrapHost = func(h host.Host) host.Host {
			h.Network().Notify(&network.NotifyBundle{ConnectedF: func(_ network.Network, conn network.Conn) {
				mu.Lock()
				defer mu.Unlock()
				met[conn.RemotePeer()] = true
			}})
			return h
		}
	}})
	gateway, single := f.addClient(6), f.addClient(1)
	f.submit(sharpQuery)
	f.run(0, 1)
	expect(t, f.windows(2)[1], estimate.StatusOK, 3, 2, 2)

	// A client's host would not dial the aggregator, so its key is lent to one that does.
	intruder := hostWithKeyOf(t, single)
	aggregator := f.Owner.Manifest().Aggregators[0].AddrInfo()
	if err := intruder.Connect(f.ctx, aggregator); err == nil {
		if stream, err := intruder.NewStream(f.ctx, aggregator.ID, "/ipfs/id/1.0.0"); err == nil {
			if _, err := stream.Read(make([]byte, 1)); err == nil {
				t.Error("the aggregator spoke to a client that dialled it")
			}
		}
	}

	mu.Lock()
	defer mu.Unlock()
	for _, client := range []*rig.Member{gateway, single} {
		if met[client.ID] {
			t.Errorf("the aggregator had a connection to client %d", client.Number)
		}
		if addresses := client.Node.Host().Network().ListenAddresses(); len(addresses) > 0 {
			t.Errorf("client %d listens on %v", client.Number, addresses)
		}
	}
	if want := len(f.Proxies) + 1; len(met) != want {
		t.Errorf("the aggregator met %d peers, want %d: its proxies and its analyst", len(met), want)
	}
}
