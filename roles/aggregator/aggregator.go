// Package aggregator is the role that plans queries, joins the proxies' runs
// into panes, and publishes windows to analysts.
//
// An aggregator sees randomized answers without their senders. It has no
// connection to any client.
package aggregator

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/aggregator/internal/cluster"
	"privapprox/roles/aggregator/internal/store"
	"privapprox/roles/internal/link"
	"privapprox/roles/internal/queryset"
	"privapprox/roles/internal/signal"
	"privapprox/roles/register"
)

// Config is an aggregator's settings. Its zero value gives the defaults.
type Config struct {
	// CloseTimeout is how long an epoch waits for the other proxies once k
	// operators have sealed it. The default is the plan's gap between
	// send_until and seal, but at least 10 seconds.
	CloseTimeout protocol.Duration `toml:"close_timeout"`
	// WaitLimit is how long an epoch waits for k operators. The default is a day.
	WaitLimit protocol.Duration `toml:"wait_limit"`
	// MaxRun caps the size of one run. The default is 4 GiB.
	MaxRun protocol.Size `toml:"max_run"`
	// Retention is how long closed epochs are kept. The default is for ever. A
	// running query keeps its latest window whatever this says.
	Retention protocol.Duration `toml:"retention"`
	NATS      NATS              `toml:"nats"`
}

// Aggregator is a running aggregator.
type Aggregator struct {
	env    roles.Env
	config Config
	store  store.Store
	// cluster is the store, if other aggregators may share it.
	cluster    *cluster.Cluster
	continuity continuity
	rollback   rollback
	register   *register.Register
	group      *link.Group
	gossip     *link.Gossip
	// announced has the queries that proxies and clients should know of.
	announced *queryset.Set
	closer    roles.Alarm
	// progress fires when an epoch closes or a plan changes.
	progress signal.Signal

	// planning lets one goroutine at a time add a query or a revision.
	planning sync.Mutex
	// sharing does so for the exchange of manifests in a cluster.
	sharing sync.Mutex
	// reading guards logLength, the entries of the store's log that have been taken in.
	reading   sync.Mutex
	logLength int64
	// caughtUp is set once the whole log has been read.
	caughtUp atomic.Bool

	mu      sync.Mutex
	queries []*liveQuery // in the order of submission, ended ones too
	// throughput is the answers a second that recent joins have managed.
	throughput float64
	// started is the running time from which time-outs count: that of the start,
	// or of the store's last failure, when no proxy could deliver.
	started time.Duration
	// storeProblem is that failure, while it lasts.
	storeProblem string
	// unstored has the proxies whose last run the disk refused, and why.
	unstored map[peer.ID]error
}

// Start runs an aggregator until Close.
func Start(env roles.Env, config Config) (*Aggregator, error) {
	a, restored, err := open(env, config)
	if err != nil {
		return nil, err
	}
	if err := a.start(restored); err != nil {
		return nil, errors.Join(err, a.Close())
	}
	return a, nil
}

// Check returns the error for which Start would refuse a folder that no node is
// running from. It signs nothing and serves nobody.
func Check(env roles.Env, config Config) error {
	a, _, err := open(env, config)
	if err != nil {
		return err
	}
	return a.Close()
}

// open does all that can fail for what a folder holds.
func open(env roles.Env, config Config) (a *Aggregator, restored bool, err error) {
	config.WaitLimit = cmp.Or(config.WaitLimit, protocol.Duration(24*time.Hour))
	config.MaxRun = cmp.Or(config.MaxRun, 4<<30)
	a = &Aggregator{
		env: env, config: config, group: link.NewGroup(env), announced: queryset.New(env.Directory),
		started: env.Clock.Running(), unstored: make(map[peer.ID]error),
		rollback: rollback{started: env.Clock.Now(), signs: make(map[peer.ID]string)},
	}
	if err := CheckCurrent(env.Dir); err != nil {
		return nil, false, err
	}
	if restored, err = a.restored(); err != nil {
		return nil, false, err
	}
	if a.register, err = register.Open(env.Dir); err != nil {
		return nil, false, err
	}
	if err = a.openBookmark(restored); err == nil {
		err = a.openStore(restored)
	}
	if err != nil {
		return nil, false, errors.Join(err, a.register.Close())
	}
	// A cluster that is away is waited for, unless its queries must be resumed.
	if err := a.readLog(); err != nil && (restored || !errors.Is(err, store.ErrUnavailable)) {
		return nil, false, errors.Join(err, a.Close())
	}
	return a, restored, nil
}

func (a *Aggregator) start(restored bool) (err error) {
	a.closer = a.env.Clock.Alarm()
	defer func() {
		if err != nil {
			a.closer.Stop()
		}
	}()
	if err := a.markStart(restored); err != nil {
		return err
	}
	if a.cluster != nil {
		_ = a.shareSigned() // if NATS is up, a new member knows the fleet before it is called
	}
	if a.gossip, err = link.StartGossip(a.group, a.env, a.announced, link.GossipOptions{Allow: a.isProxy}); err != nil {
		return err
	}
	if restored {
		if err := a.resume(a.group.Context()); err != nil {
			return err
		}
	}
	a.group.Defer(a.env.Directory.Watch(a.closer.Wake))
	a.group.Loop(a.closer, a.closeDue)
	a.followManifests()
	if a.cluster != nil {
		a.joinCluster()
	}
	if a.config.Retention > 0 {
		a.group.Loop(a.env.Clock.Alarm(), a.prune)
	}
	a.group.Handle(wire.CatchUpProtocol, link.CatchUpQuota, a.serveCatchUp)
	a.group.Handle(wire.RunsProtocol, link.Quota{Streams: 4}, a.serveRun)
	a.group.Handle(wire.AnalystProtocol, link.Quota{Streams: 100}, a.serveAnalyst)
	return nil
}

// Close stops the aggregator. Every run that it acknowledged is on disk.
func (a *Aggregator) Close() error {
	a.group.Stop()
	return errors.Join(a.store.Close(), a.register.Close())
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

func (a *Aggregator) isProxy(id peer.ID) bool {
	return isProxy(a.env.Directory.History(), id, a.env.Clock.Now())
}

// followManifests acts on each new manifest, and passes it on.
func (a *Aggregator) followManifests() {
	announced := a.env.Directory.History().Latest().Version
	alarm := a.env.Clock.Alarm()
	a.group.Defer(a.env.Directory.Watch(alarm.Wake))
	a.group.Loop(alarm, func(ctx context.Context) time.Time {
		history := a.env.Directory.History()
		if version := history.Latest().Version; version != announced {
			a.publish(ctx, &wire.Bulletin{Manifests: history.Recent(announced)})
			a.env.Log.Info("new manifest", "version", version)
			announced = version
		}
		for _, id := range a.env.Host.Network().Peers() {
			if !Admits(history, id, a.env.Clock.Now()) {
				_ = a.env.Host.Network().ClosePeer(id)
			}
		}
		a.stopOrphans(ctx)
		return a.env.Clock.Now().Add(time.Hour)
	})
}

// publish need not succeed: whoever misses a bulletin catches up.
func (a *Aggregator) publish(ctx context.Context, bulletin *wire.Bulletin) {
	if err := a.gossip.Publish(ctx, bulletin); err != nil && ctx.Err() == nil {
		a.env.Log.Warn("cannot publish a bulletin", "reason", err)
	}
}
