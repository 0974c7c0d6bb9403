// Package aggregator is the role that plans queries, joins the proxies' runs
// into panes, and publishes windows to analysts.
//
// An aggregator sees randomized answers without their senders. It has no
// connection to any client. Package node runs it; it is not meant for programs outside.
package aggregator

import (
	"cmp"
	"errors"
	"math"
	"path/filepath"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/aggregator/internal/store"
	"privapprox/roles/internal/link"
	"privapprox/roles/internal/queryset"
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
	// MaxSummedEpsilonPerDay is the daily cap on summed queries that admission
	// assumes in the devices' policies. The default is 10, like theirs.
	MaxSummedEpsilonPerDay float64 `toml:"max_summed_epsilon_per_day"`
	NATS                   NATS    `toml:"nats"`
}

// Aggregator is a running aggregator. It only wires the parts that own its state.
type Aggregator struct {
	*common
	members  *membership
	planner  *planner
	closer   *closer
	reader   *reader
	analysts *analystService
}

// common is what every part works with. It is set before any peer is served.
type common struct {
	env      roles.Env
	config   Config
	opened   time.Time
	register *register.Register
	group    *link.Group
	store    backend
	queries  *catalog
	summers  *summers
	// closeAlarm wakes the closer.
	closeAlarm roles.Alarm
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
	config.MaxSummedEpsilonPerDay = cmp.Or(config.MaxSummedEpsilonPerDay, 10)
	if !(config.MaxSummedEpsilonPerDay > 0) || math.IsInf(config.MaxSummedEpsilonPerDay, 0) {
		return nil, false, protocol.Invalidf("max_summed_epsilon_per_day is %g; use a number above 0", config.MaxSummedEpsilonPerDay)
	}
	c := &common{env: env, config: config, opened: env.Clock.Now(), group: link.NewGroup(env)}
	c.queries = &catalog{common: c, announced: queryset.New(env.Directory)}
	a = &Aggregator{common: c, members: &membership{common: c}, reader: &reader{c}}
	c.summers = openSummers(c)
	a.planner = &planner{common: c, members: a.members, outlooks: make(map[query.ID]outlook)}
	a.closer = &closer{
		common: c, planner: a.planner, started: env.Clock.Running(),
		states: make(map[query.ID]*closingState), unstored: make(map[peer.ID]error),
	}
	a.analysts = &analystService{c, a.members, a.planner, a.closer, a.reader}
	if err := CheckCurrent(env.Dir); err != nil {
		return nil, false, err
	}
	if restored, err = readNote(filepath.Join(env.Dir, restoredFile), new(struct{})); err != nil {
		return nil, false, err
	}
	if a.register, err = register.Open(env.Dir); err != nil {
		return nil, false, err
	}
	if a.store, err = openBackend(c, restored); err != nil {
		return nil, false, errors.Join(err, a.register.Close())
	}
	// A cluster that is away is waited for, unless its queries must be resumed.
	if err := a.queries.readLog(); err != nil && (restored || !errors.Is(err, store.ErrUnavailable)) {
		return nil, false, errors.Join(err, a.Close())
	}
	return a, restored, nil
}

func (a *Aggregator) start(restored bool) (err error) {
	a.closeAlarm = a.env.Clock.Alarm()
	defer func() {
		if err != nil {
			a.closeAlarm.Stop()
		}
	}()
	recovered, err := markStart(a.register, restored, a.opened)
	if err != nil {
		return err
	}
	a.store.begin(recovered)
	options := link.GossipOptions{Allow: a.members.isProxy}
	if a.members.gossip, err = link.StartGossip(a.group, a.env, a.queries.announced, options); err != nil {
		return err
	}
	if restored {
		if err := a.planner.resume(a.group.Context()); err != nil {
			return err
		}
	}
	a.group.Defer(a.env.Directory.Watch(a.closeAlarm.Wake))
	a.group.Loop(a.closeAlarm, a.closer.closeDue)
	a.members.followManifests(a.planner.stopOrphans)
	a.store.startWork()
	if a.config.Retention > 0 {
		a.group.Loop(a.env.Clock.Alarm(), a.reader.prune)
	}
	a.group.Handle(wire.CatchUpProtocol, link.CatchUpQuota, a.members.serveCatchUp)
	a.group.Handle(wire.RunsProtocol, link.Quota{Streams: 4}, a.closer.serveRun)
	a.group.Handle(wire.AnalystProtocol, link.Quota{Streams: 100}, a.analysts.serveAnalyst)
	return nil
}

// Close stops the aggregator. Every run that it acknowledged is on disk.
func (a *Aggregator) Close() error {
	a.group.Stop()
	return errors.Join(a.store.Close(), a.register.Close())
}

// Status returns the aggregator's state.
func (a *Aggregator) Status() (Status, error) { return a.analysts.status() }
