package proxy

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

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
	// isPartner picks out the proxies that stay without a certificate.
	isPartner func(peer.ID) bool

	mu        sync.RWMutex
	certified map[peer.ID]*session
	// newest is a ring of the latest connections. One that is pushed out of it
	// without a certificate is closed, which bounds the strangers.
	newest [maxStrangers]network.Conn
	turn   int
}

const (
	maxStrangers = 1024
	// strangerTime is how long a peer has to show its certificate.
	strangerTime = 15 * time.Second
)

// session is what the proxy knows of a client while it is connected.
type session struct {
	instance
	// probing is set while the instance's connection is being tested. twins is set
	// if it responded while another process with the same key was connected.
	probing, twins bool
	waste          *rate.Limiter
	// consent has its slots, from its first catch-up on.
	consent wire.Consent
}

// instance is the run of a client that was last heard from, with its connection.
type instance struct {
	name string
	conn network.Conn
}

// watchClients disconnects, until the group stops, the peers that have no
// business here: revoked ones, and those that show no certificate in time.
func watchClients(group *link.Group, env roles.Env, isPartner func(peer.ID) bool) *clients {
	c := &clients{env: env, isPartner: isPartner, certified: make(map[peer.ID]*session)}
	notifiee := &network.NotifyBundle{ConnectedF: c.connected, DisconnectedF: func(n network.Network, conn network.Conn) {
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
		return env.Clock.Now().Add(strangerTime)
	})
	return c
}

func (c *clients) connected(_ network.Network, conn network.Conn) {
	c.mu.Lock()
	oldest := c.newest[c.turn]
	c.newest[c.turn] = conn
	c.turn = (c.turn + 1) % maxStrangers
	c.mu.Unlock()
	if oldest != nil && c.isStranger(oldest) {
		_ = oldest.Close()
	}
}

func (c *clients) isStranger(conn network.Conn) bool {
	return conn.Stat().Direction == network.DirInbound && !c.admitted(conn.RemotePeer()) && !c.isPartner(conn.RemotePeer())
}

func (c *clients) dropStrangers() {
	history := c.env.Directory.History()
	for _, conn := range c.env.Host.Network().Conns() {
		if (c.isStranger(conn) && time.Since(conn.Stat().Opened) > strangerTime) || history.Revoked(conn.RemotePeer()) {
			_ = conn.Close()
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, conn := range c.newest {
		if conn != nil && conn.IsClosed() {
			c.newest[i] = nil // lets its buffers go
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
		c.certified[certificate.Client] = &session{waste: newWasteLimiter(certificate.Slots)}
	}
	return certificate, nil
}

// wasteOf returns the limiter that all of an admitted client's streams share.
func (c *clients) wasteOf(certificate *fleet.Certificate) *rate.Limiter {
	c.mu.RLock()
	defer c.mu.RUnlock()
	if s := c.certified[certificate.Client]; s != nil {
		return s.waste
	}
	return newWasteLimiter(certificate.Slots) // it has just hung up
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

// noteConsent records whether an admitted client's owner allows summed queries.
func (c *clients) noteConsent(certificate *fleet.Certificate, given bool) {
	consent := wire.Consent{Withheld: int64(certificate.Slots)}
	if given {
		consent = wire.Consent{Given: int64(certificate.Slots)}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.certified[certificate.Client]; s != nil {
		s.consent = consent
	}
}

func (c *clients) consent() (total wire.Consent) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	for _, s := range c.certified {
		total.Given += s.consent.Given
		total.Withheld += s.consent.Withheld
	}
	return total
}

// hasTwin reports whether another run of an admitted client is connected too.
//
// A client that lost power comes back before its old connection times out, so
// that connection is probed first. The client hears the outcome next time.
func (c *clients) hasTwin(group *link.Group, conn network.Conn, name string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.certified[conn.RemotePeer()]
	if s == nil || name == "" {
		return false
	}
	switch first := s.conn; {
	case first == nil || first.IsClosed() || s.name == name:
		s.instance = instance{name, conn}
	case !s.probing:
		s.probing = true
		// The alarm only tells a simulated clock that work is under way.
		group.GoWith(c.env.Clock.Alarm(), func(ctx context.Context) {
			alive := responds(ctx, first)
			if !alive {
				_ = first.Close()
			}
			c.mu.Lock()
			defer c.mu.Unlock()
			s.probing = false
			s.twins = alive
		})
	}
	return s.twins && len(c.env.Host.Network().ConnsToPeer(conn.RemotePeer())) > 1
}

// responds opens a stream only to hear libp2p's greeting on it.
func responds(ctx context.Context, conn network.Conn) bool {
	stream, err := conn.NewStream(ctx)
	if err != nil {
		return false
	}
	defer stream.Reset() //nolint:errcheck // the stream has served its purpose
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	_ = stream.SetDeadline(time.Now().Add(5 * time.Second))
	if _, err = io.WriteString(stream, "\x13/multistream/1.0.0\n"); err == nil {
		_, err = stream.Read(make([]byte, 1))
	}
	return err == nil
}

func (p *Proxy) serveCatchUp(_ context.Context, stream network.Stream) error {
	return link.ServeCatchUp(stream, p.env.Clock, p.queries, func(request *wire.CatchUp, reply *wire.CatchUpReply) error {
		certificate, err := p.clients.admit(stream.Conn(), request.Certificate)
		if err != nil {
			return err
		}
		if p.checkpoint.predates(certificate) {
			p.follower.RefreshAll()
		}
		if request.Instance != "" { // doctor's call has none, and says nothing of consent
			p.clients.noteConsent(certificate, request.Sums)
		}
		reply.Sums = !p.config.DeclineSummed
		reply.Certificates = p.renewalOf(certificate.Client, request.Certificate)
		reply.Twin = p.clients.hasTwin(p.group, stream.Conn(), request.Instance)
		return nil
	})
}
