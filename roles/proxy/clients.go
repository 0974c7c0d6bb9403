package proxy

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/internal/link"
)

// clients knows which connected peers have shown a certificate. It is kept in
// memory only, and holds nothing about their shares.
type clients struct {
	env roles.Env

	mu        sync.RWMutex
	certified map[peer.ID]struct{}
}

// watchClients disconnects, until the group stops, the peers that have no
// business here: revoked ones, and those that show no certificate in time.
func watchClients(group *link.Group, env roles.Env) *clients {
	c := &clients{env: env, certified: make(map[peer.ID]struct{})}
	notifiee := &network.NotifyBundle{DisconnectedF: func(n network.Network, conn network.Conn) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if n.Connectedness(conn.RemotePeer()) != network.Connected {
			delete(c.certified, conn.RemotePeer())
		}
	}}
	env.Host.Network().Notify(notifiee)
	group.Defer(func() { env.Host.Network().StopNotify(notifiee) })

	alarm := env.Clock.Alarm()
	group.Defer(env.Directory.Watch(alarm.Wake))
	group.Loop(alarm, func(context.Context) time.Time {
		c.dropStrangers()
		return env.Clock.Now().Add(link.Timeout)
	})
	return c
}

func (c *clients) dropStrangers() {
	history := c.env.Directory.History()
	for _, conn := range c.env.Host.Network().Conns() {
		id := conn.RemotePeer()
		overdue := !c.admitted(id) && !history.IsAggregator(id) && time.Since(conn.Stat().Opened) > link.Timeout
		if overdue || history.Revoked(id) {
			_ = conn.Close()
		}
	}
}

// admit verifies that a certificate is the connected peer's own.
func (c *clients) admit(conn network.Conn, signed protocol.Signed) (*fleet.Certificate, error) {
	certificate, err := c.env.Directory.History().OpenCertificate(signed)
	if err != nil {
		return nil, err
	}
	if certificate.Client != conn.RemotePeer() {
		return nil, errors.New("the certificate is another client's")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !conn.IsClosed() {
		c.certified[certificate.Client] = struct{}{}
	}
	return certificate, nil
}

func (c *clients) admitted(id peer.ID) bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	_, ok := c.certified[id]
	return ok
}

func (c *clients) count() int {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return len(c.certified)
}

func (p *Proxy) serveCatchUp(_ context.Context, stream network.Stream) error {
	return link.ServeCatchUp(stream, p.env.Clock, p.board, func(request *wire.CatchUp, _ *wire.CatchUpReply) error {
		_, err := p.clients.admit(stream.Conn(), request.Certificate)
		return err
	})
}
