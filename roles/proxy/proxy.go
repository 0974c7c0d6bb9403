// Package proxy is the role that takes shares from certified clients and hands
// them to the aggregator in sorted runs, without their senders.
//
// A proxy sees who answers and when. It can read no answer, since it holds one
// share of each. It talks to another proxy only for a summed query, whose reports
// the two verify together, and whose run holds noisy sums.
//
// The package is not meant for programs outside, which run a proxy through package node.
package proxy

import (
	"cmp"
	"context"
	"path/filepath"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/internal/link"
	"privapprox/roles/internal/queryset"
	"privapprox/roles/proxy/internal/spool"
	"privapprox/roles/proxy/internal/sums"
	"privapprox/roles/register"
)

// Config is a proxy's settings. Its zero value gives the defaults.
type Config struct {
	// MaxDisk caps the shares held. Sealing an epoch briefly takes its size again.
	MaxDisk protocol.Size `toml:"max_disk"`
	// MaxBandwidth caps the bytes a second of shares taken, and again of runs sent.
	MaxBandwidth protocol.Size `toml:"max_bandwidth"`
	// DeclineSummed refuses the reports of summed queries. Their plans are still relayed.
	DeclineSummed bool `toml:"decline_summed"`
}

const defaultMaxDisk = 1 << 30

// Proxy is a running proxy.
type Proxy struct {
	env      roles.Env
	config   Config
	group    *link.Group
	queries  *queryset.Set
	follower *link.Follower
	clients  *clients
	spool    *spool.Spool
	summing  *summing
	renewals *register.Register
	counters counters

	checkpoint *checkpoint

	inbound, outbound *rate.Limiter
	draining          atomic.Bool
	batches           atomic.Int64 // read, and not yet acknowledged

	sealer, deliverer, saver roles.Alarm
	lastSealAt               atomic.Int64 // of the last batch taken, in Unix nanoseconds
}

// Start runs a proxy until Close. It needs no peer to be up.
func Start(env roles.Env, config Config) (*Proxy, error) {
	p, err := open(env, config)
	if err != nil {
		return nil, err
	}
	if err := p.start(); err != nil {
		p.Close()
		return nil, err
	}
	return p, nil
}

// Check returns the error for which Start would refuse a folder that no node is
// running from. It calls and serves nobody.
func Check(env roles.Env, config Config) error {
	p, err := open(env, config)
	if err == nil {
		p.Close()
	}
	return err
}

// open reads the state folder. It starts no goroutine and uses no network.
func open(env roles.Env, config Config) (*Proxy, error) {
	if config.MaxDisk < 0 || config.MaxBandwidth < 0 {
		return nil, protocol.Invalidf("a proxy's caps cannot be negative; use 0 for the default")
	}
	config.MaxDisk = cmp.Or(config.MaxDisk, defaultMaxDisk)
	config.MaxBandwidth = cmp.Or(config.MaxBandwidth, defaultMaxBandwidth)
	p := &Proxy{env: env, config: config, group: link.NewGroup(env), queries: queryset.New(env.Directory), checkpoint: new(checkpoint)}
	p.inbound, p.outbound = newLimiter(config.MaxBandwidth), newLimiter(config.MaxBandwidth)
	lost := func(err error) { env.Log.Error("a file is damaged or gone; its shares are lost", "reason", err) }
	var err error
	if p.spool, err = spool.Open(filepath.Join(env.Dir, "shares"), int64(config.MaxDisk), lost); err != nil {
		return nil, err
	}
	p.summing = &summing{clock: env.Clock}
	nodeKey := env.Host.Peerstore().PrivKey(env.Host.ID())
	if p.summing.Store, err = sums.Open(filepath.Join(env.Dir, "reports"), nodeKey, p.spool, lost); err != nil {
		return nil, err // no file is open yet
	}
	// The register holds only copies, which the aggregator sends again.
	if p.renewals, err = register.Open(env.Dir); err == nil {
		err = p.loadQueries()
	}
	if err != nil {
		p.Close()
		return nil, err
	}
	return p, nil
}

func (p *Proxy) start() error {
	p.keepQueries()
	p.clients = watchClients(p.group, p.env, p.isPartner)
	relay := link.GossipOptions{Relay: true, Allow: p.clients.admitted}
	if _, err := link.StartGossip(p.group, p.env, p.queries, relay); err != nil {
		return err
	}
	p.sealer = p.env.Clock.Alarm()
	p.deliverer = p.env.Clock.Alarm()
	p.follower = link.NewFollower(p.group, p.env, p.queries, link.FollowOptions{
		Members:      func() []fleet.Member { return p.env.Directory.History().Latest().Aggregators },
		Renewals:     p.askForRenewals,
		Receive:      p.receive,
		Prepare:      p.prepareCatchUp,
		LongestRetry: 4 * time.Second,
		LongestQuiet: time.Minute,
	})
	p.group.Defer(p.follower.Changed.Watch(p.deliverer.Wake))
	p.group.Defer(p.queries.Changed.Watch(p.deliverer.Wake))
	p.group.Defer(p.queries.Changed.Watch(p.followGossip))
	p.group.Loop(p.sealer, p.sealDue)
	runs := &delivery{Proxy: p, retry: link.Backoff{Min: 250 * time.Millisecond, Max: 4 * time.Second}}
	p.group.Loop(p.deliverer, runs.deliverDue)
	p.group.Handle(wire.CatchUpProtocol, link.CatchUpQuota, p.serveCatchUp)
	p.group.Handle(wire.SharesProtocol, intakeQuota, p.serveIntake(framing{wire.BatchLimit, parseShares}))
	p.startSumming()
	p.follower.Start()
	return nil
}

func (p *Proxy) prepareCatchUp(request *wire.CatchUp) {
	request.Checkpoint = p.checkpoint.get()
	if !p.config.DeclineSummed {
		request.Sums = true
		request.Consent = p.clients.consent()
	}
}

// Close stops the proxy. Whatever it acknowledged is on disk for the next start.
func (p *Proxy) Close() {
	p.group.Stop()
	p.spool.Close()
	p.summing.Close()
	if p.renewals != nil {
		_ = p.renewals.Close() // its writes are on disk already
	}
}

// Refresh makes the proxy catch up with the aggregator now.
func (p *Proxy) Refresh() { p.follower.RefreshAll() }

func (p *Proxy) sealDue(context.Context) time.Time {
	now := p.env.Clock.Now()
	next, err := p.spool.Seal(now, now.Add(time.Minute))
	if err != nil {
		p.diskFailed(err, 0)
	}
	p.deliverer.Wake()
	return next
}

// Await returns once the proxy holds a query's plan, in this revision or a later one.
func (p *Proxy) Await(ctx context.Context, id query.ID, revision uint32) error {
	return p.queries.Await(ctx, id, revision)
}
