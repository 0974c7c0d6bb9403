package proxy

import (
	"context"
	"errors"
	"io"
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
	certified map[peer.ID]instance
}

// instance is the run of a client that was last heard from, with its connection.
type instance struct {
	name string
	conn network.Conn
}

// watchClients disconnects, until the group stops, the peers that have no
// business here: revoked ones, and those that show no certificate in time.
func watchClients(group *link.Group, env roles.Env) *clients {
	c := &clients{env: env, certified: make(map[peer.ID]instance)}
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
	if _, known := c.certified[certificate.Client]; !known && !conn.IsClosed() {
		c.certified[certificate.Client] = instance{}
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

// hasTwin reports whether another run of an admitted client is connected too.
func (c *clients) hasTwin(ctx context.Context, conn network.Conn, name string) bool {
	c.mu.Lock()
	other, known := c.certified[conn.RemotePeer()]
	if known && name != "" && (other.conn == nil || other.conn.IsClosed() || other.name == name) {
		c.certified[conn.RemotePeer()], other = instance{name, conn}, instance{}
	}
	c.mu.Unlock()
	if name == "" || other.conn == nil {
		return false
	}
	// A client that lost power comes back before its old connection times out.
	if !responds(ctx, other.conn) {
		_ = other.conn.Close()
		return false
	}
	return true
}

// responds opens a stream only to hear libp2p's greeting on it.
func responds(ctx context.Context, conn network.Conn) bool {
	stream, err := conn.NewStream(ctx)
	if err != nil {
		return false
	}
	defer stream.Reset() //nolint:errcheck // the stream has served its purpose
	_ = stream.SetDeadline(time.Now().Add(5 * time.Second))
	if _, err = io.WriteString(stream, "\x13/multistream/1.0.0\n"); err == nil {
		_, err = stream.Read(make([]byte, 1))
	}
	return err == nil
}

func (p *Proxy) serveCatchUp(ctx context.Context, stream network.Stream) error {
	return link.ServeCatchUp(stream, p.env.Clock, p.board, func(request *wire.CatchUp, reply *wire.CatchUpReply) error {
		certificate, err := p.clients.admit(stream.Conn(), request.Certificate)
		if err != nil {
			return err
		}
		reply.Certificates = p.renewalOf(certificate.Client, request.Certificate)
		reply.Twin = p.clients.hasTwin(ctx, stream.Conn(), request.Instance)
		return nil
	})
}
