// Package client is the role that answers queries for one device or, as a
// gateway, for many. It is meant for programs outside.
//
// A client trusts nobody else in the fleet. It verifies every signature,
// computes each answer's ε itself, and applies its owner's Policy, which
// nothing from the network can loosen. Whether it answers, when it sends and
// how many bytes it sends do not depend on any reading.
package client

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/client/internal/state"
	"privapprox/roles/client/readings"
	"privapprox/roles/durable"
	"privapprox/roles/internal/link"
	"privapprox/roles/internal/queryset"
)

// Config is a client's settings. What it may reveal is its Policy.
type Config struct {
	// Database is the SQLite file of readings.
	Database string `toml:"database"`
	// Tables describe a database that another program writes.
	Tables []readings.Mapping `toml:"table"`
	// Truths, if set, takes the place of the SQL, for a program that computes its
	// devices' true answers itself. It returns one for each device, and must do so
	// before ctx ends. The policy's tables, columns and row age do not bind it. Under
	// a range or groups, a truth holds a bin, as from readings.Number.Round.
	Truths func(ctx context.Context, q *query.Query, epoch query.Epoch, devices []string) []mechanism.Truth `toml:"-"`
	// Labels hold for every device that the database's table "labels" does not list.
	Labels map[string]string `toml:"labels"`
	// MQTT and HTTP are the live sources, which write to Database.
	MQTT []MQTTSource `toml:"mqtt"`
	HTTP *HTTPSource  `toml:"http"`
	// Retention is how long the tables of live sources keep a row. Zero is 30 days.
	Retention protocol.Duration `toml:"retention"`
}

// Source returns where a client with these settings finds its readings.
func (c Config) Source(gateway bool) readings.Source {
	return readings.Source{Path: c.Database, Gateway: gateway, Tables: c.Tables, DefaultLabels: c.Labels}
}

// Client is a running client.
type Client struct {
	env         roles.Env
	config      Config
	source      readings.Source
	live        *liveSources
	certificate *certificate
	state       *state.State
	roster      *roster
	labels      labels
	group       *link.Group
	queries     *queryset.Set
	follower    *link.Follower
	offers      offers
	senders     senders
	reporter    reporter
	verdicts    verdicts

	// started has each query's last epoch for which a job began. Only the
	// scheduler uses it; the ledger is what keeps an epoch from being repeated.
	started map[query.ID]query.Epoch
	// announced is whether the client summed when it last looked.
	announced atomic.Bool
	closing   sync.Once
}

// Init prepares a new client's state folder.
func Init(dir string, certificate protocol.Signed, policy Policy) error {
	if err := durable.Create(filepath.Join(dir, certificateFile), certificate); err != nil {
		return err
	}
	if err := policy.Write(dir); err != nil {
		return err
	}
	return state.Create(dir)
}

// Start runs a client until Close. It needs no peer to be up, and no readings yet.
func Start(env roles.Env, config Config) (*Client, error) {
	c, err := open(env, config)
	if err != nil {
		return nil, err
	}
	if err := c.startLive(); err != nil {
		return nil, errors.Join(err, c.state.Close())
	}
	c.group = link.NewGroup(env)
	if err := c.start(); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// Check returns the error for which Start would refuse a folder that no node is
// running from. It calls nobody, and takes no readings.
func Check(env roles.Env, config Config) error {
	c, err := open(env, config)
	if err != nil {
		return err
	}
	_, err = c.state.Outbox()
	return errors.Join(err, c.checkLive(), c.state.Close())
}

// open reads the state folder.
func open(env roles.Env, config Config) (*Client, error) {
	c := &Client{env: env, config: config, queries: queryset.New(env.Directory), started: make(map[query.ID]query.Epoch)}
	var err error
	if _, err = ReadPolicy(env.Dir); err != nil {
		return nil, err
	}
	if c.certificate, err = openCertificate(env.Dir, env.Directory.History(), env.Host.ID()); err != nil {
		return nil, err
	}
	if c.state, err = state.Open(env.Dir, env.Clock.Running); err != nil {
		return nil, err
	}
	slots := c.certificate.get().Slots
	c.source = config.Source(slots > 1)
	c.roster = &roster{env: env, state: c.state, source: c.source, slots: slots}
	return c, nil
}

func (c *Client) start() error {
	queued, err := c.state.Outbox()
	if err != nil {
		return err
	}
	// A crash may have come between a discard and its scrub.
	if err := c.state.Scrub(); err != nil {
		c.env.Log.Error("cannot clear the outbox", "reason", err)
	}
	// A client has no peers but its proxies, and passes nothing on to them.
	if _, err := link.StartGossip(c.group, c.env, c.queries, link.GossipOptions{Allow: func(peer.ID) bool { return true }}); err != nil {
		return err
	}
	instance := rand.Text()
	c.announced.Store(c.sums())
	c.follower = link.NewFollower(c.group, c.env, c.queries, link.FollowOptions{
		Members: c.proxiesInUse,
		Prepare: func(request *wire.CatchUp) {
			request.Certificate = c.certificate.get().signed
			request.Instance = instance
			request.Sums = c.sums()
		},
		Receive:      c.receive,
		LongestRetry: 30 * time.Second,
		LongestQuiet: 20 * time.Minute,
	})
	c.follower.Start()
	for _, p := range queued {
		alarm := c.env.Clock.Alarm()
		c.group.GoWith(alarm, func(ctx context.Context) { c.deliver(ctx, alarm, p, true) })
	}
	scheduler := c.env.Clock.Alarm()
	c.group.Defer(c.queries.Changed.Watch(scheduler.Wake))
	c.group.Loop(scheduler, c.startDueJobs)
	c.group.Loop(c.env.Clock.Alarm(), c.housekeeper())
	return nil
}

// receive takes from a proxy's reply what concerns this client alone.
func (c *Client) receive(proxy peer.ID, reply *wire.CatchUpReply) {
	if c.offers.note(proxy, reply.Sums) {
		c.announceConsent()
	}
	if reply.Twin {
		c.reporter.sawTwin(c.env.Log, c.env.Clock.Now())
	}
	for _, signed := range reply.Certificates {
		if renewed, err := c.certificate.renew(signed, c.env.Directory.History()); err != nil {
			c.env.Log.Warn("cannot take a renewed certificate", "proxy", proxy, "reason", err)
		} else if renewed {
			c.env.Log.Info("the certificate is renewed", "expires", c.certificate.get().Expires.Format(time.DateOnly))
			// A proxy that has not seen the renewal may have refused the old one.
			c.follower.RefreshAll()
		}
	}
}

// Close stops the client. Shares that are still queued are sent after the next
// start, if their epoch is not sealed by then.
func (c *Client) Close() (err error) {
	c.closing.Do(func() {
		c.group.Stop()
		c.senders.close()
		err = errors.Join(c.live.Close(), c.state.Save(), c.state.Close())
	})
	return err
}

// Refresh makes the client catch up with its proxies now.
func (c *Client) Refresh() { c.follower.RefreshAll() }

// Await returns once the client holds a query's plan, in this revision or a later one.
func (c *Client) Await(ctx context.Context, id query.ID, revision uint32) error {
	return c.queries.Await(ctx, id, revision)
}

// proxiesInUse returns the proxies that the client may need for an epoch that
// is not sealed yet: those of its cell that its owner trusts.
func (c *Client) proxiesInUse() []fleet.Member {
	now := c.env.Clock.Now()
	since := now
	for _, entry := range c.queries.Entries() {
		oldest := entry.Query.EpochAt(now.Add(-entry.Latest().Deadlines.Seal.Std())) - 1
		since = link.Earliest(since, entry.Query.Start(oldest))
	}
	policy, err := ReadPolicy(c.env.Dir)
	if err != nil {
		return nil
	}
	return policy.trusted(c.env.Directory.History().ProxiesSince(since), c.certificate.get().Cell)
}

// savesEvery bounds the running time that a crash keeps charges from ageing by.
const savesEvery = time.Hour

// housekeeper enrols devices and saves the running time while no query does.
func (c *Client) housekeeper() func(context.Context) time.Time {
	var due time.Duration
	return func(ctx context.Context) time.Time {
		if running := c.env.Clock.Running(); running >= due {
			if policy, err := ReadPolicy(c.env.Dir); err == nil {
				_, _ = c.roster.members(ctx, policy, c.env.Clock.Now()) // a job reports the same error
			}
			if err := c.state.Save(); err != nil {
				c.env.Log.Error("cannot write the ledger", "reason", fmt.Errorf("%s: %w", c.env.Dir, err))
			}
			due = running + savesEvery
		}
		return c.env.Clock.Now().Add(due - c.env.Clock.Running())
	}
}
