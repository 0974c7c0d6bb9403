package aggregator

import (
	"context"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/internal/link"
)

// membership decides who may connect, and keeps the fleet's manifests, certificates and bulletins flowing.
type membership struct {
	*common
	gossip *link.Gossip
}

// removedProxyStays is how long a proxy that was taken out of the manifest may
// still connect: long enough to seal the longest epoch that it had begun.
const removedProxyStays = 33 * 24 * time.Hour

// Admits reports whether an aggregator takes connections from a peer. Its host
// must refuse all others before any stream is opened.
func Admits(history *fleet.History, id peer.ID, now time.Time) bool {
	return history.IsAnalyst(id) || isProxy(history, id, now)
}

func isProxy(history *fleet.History, id peer.ID, now time.Time) bool {
	_, ok := fleet.Find(history.ProxiesSince(now.Add(-removedProxyStays)), id)
	return ok
}

func (m *membership) isProxy(id peer.ID) bool {
	return isProxy(m.env.Directory.History(), id, m.env.Clock.Now())
}

// followManifests passes on each new manifest, drops the peers that it does not admit, and calls changed.
func (m *membership) followManifests(changed func(context.Context)) {
	announced := m.env.Directory.History().Latest().Version
	alarm := m.env.Clock.Alarm()
	m.group.Defer(m.env.Directory.Watch(alarm.Wake))
	m.group.Loop(alarm, func(ctx context.Context) time.Time {
		history := m.env.Directory.History()
		if version := history.Latest().Version; version != announced {
			m.publish(ctx, &wire.Bulletin{Manifests: history.Recent(announced)})
			m.env.Log.Info("new manifest", "version", version)
			announced = version
		}
		for _, id := range m.env.Host.Network().Peers() {
			if !Admits(history, id, m.env.Clock.Now()) {
				_ = m.env.Host.Network().ClosePeer(id)
			}
		}
		changed(ctx)
		return m.env.Clock.Now().Add(time.Hour)
	})
}

// publish need not succeed: whoever misses a bulletin catches up.
func (m *membership) publish(ctx context.Context, bulletin *wire.Bulletin) {
	if err := m.gossip.Publish(ctx, bulletin); err != nil && ctx.Err() == nil {
		m.env.Log.Warn("cannot publish a bulletin", "reason", err)
	}
}

var errNotListed = errors.New("this peer is not in the fleet's manifest")

func (m *membership) serveCatchUp(_ context.Context, stream network.Stream) error {
	return link.ServeCatchUp(stream, m.env.Clock, m.queries.announced, func(request *wire.CatchUp, reply *wire.CatchUpReply) (err error) {
		history := m.env.Directory.History()
		id := stream.Conn().RemotePeer()
		if !Admits(history, id, m.env.Clock.Now()) {
			return errNotListed
		}
		// A bulletin that lacked a query would make the proxy forget it.
		if err := m.store.refresh(); err != nil {
			return err
		}
		if proxy, ok := fleet.Find(history.Latest().Proxies, id); ok {
			m.summers.hear(id, request)
			if reply.Checkpoint, err = m.store.hearProxy(id, request); err != nil {
				return err
			}
			if reply.Certificates, reply.Renewals, err = m.register.Renewals(proxy.Cell, request.Renewals); err != nil {
				m.env.Log.Error("cannot read the certificates", "reason", err)
			}
		}
		return nil
	})
}

// sync takes what the fleet key has signed on another machine, and returns what
// that machine lacks. Any analyst may carry it: the signatures are what counts.
func (m *membership) sync(theirs *wire.Sync) (*wire.Sync, error) {
	if err := m.env.Directory.Merge(theirs.Manifests); err != nil {
		return nil, protocol.Invalidf("%w", err)
	}
	history := m.env.Directory.History()
	err := m.register.Add(history, theirs.Certificates)
	if err != nil {
		return nil, err
	}
	m.store.passOn()
	ours := &wire.Sync{Manifests: history.Recent(0)}
	if ours.FirstFree, err = m.register.FirstFree(); err != nil {
		return nil, err
	}
	ours.Certificates, ours.After, err = m.register.Page(theirs.After)
	return ours, err
}

// serves reports whether a proxy is in an epoch's manifest.
func serves(history *fleet.History, proxy peer.ID, q *query.Signed, epoch query.Epoch) bool {
	manifest, ok := history.At(q.Start(epoch))
	if ok {
		_, ok = fleet.Find(manifest.Proxies, proxy)
	}
	return ok
}
