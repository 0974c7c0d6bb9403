// Package node runs one role from a state folder, which holds the node's keys,
// its config, the fleet's manifests and whatever the role stores. It is meant
// for programs outside this module.
//
// [Init] and [Join] make such a folder, [Start] runs its node, [OpenAnalyst] makes
// calls with its analyst's key, and [OpenOwner] changes the fleet. [ReadStatus]
// and [Diagnose] examine a node. [Backup], [Recover] and [Migrate] look after an
// aggregator's state.
package node

import (
	"cmp"
	"context"
	"log/slog"

	"github.com/libp2p/go-libp2p/core/host"

	"privapprox/node/internal/folder"
	"privapprox/node/internal/run"
	"privapprox/protocol/fleet"
	"privapprox/roles"
	"privapprox/roles/aggregator"
	"privapprox/roles/analyst"
	"privapprox/roles/client"
	"privapprox/roles/proxy"
)

// Options are for programs that embed a node. The zero value suits a deployment.
type Options struct {
	// Log defaults to slog.Default.
	Log *slog.Logger
	// Clock defaults to the machine's.
	Clock roles.Clock
	// FleetKey is the file that OpenOwner reads, if not fleet.key in the state folder.
	FleetKey string
	// Configure, if set, changes the config after it is read.
	Configure func(*Config)
	// WrapHost, if set, stands between the role and its libp2p host, to
	// observe its traffic or to simulate a network.
	WrapHost func(host.Host) host.Host
}

// internal fills in the defaults.
func (o Options) internal() folder.Options {
	options := folder.Options{Log: cmp.Or(o.Log, slog.Default()), Clock: o.Clock, FleetKey: o.FleetKey, WrapHost: o.WrapHost}
	if o.Clock == nil {
		options.Clock = roles.SystemClock()
	}
	if o.Configure != nil {
		options.Configure = func(c *folder.Config) {
			config := publicConfig(c)
			o.Configure(config)
			*c = config.internal()
		}
	}
	return options
}

// Node is a running client, proxy or aggregator.
type Node struct {
	// Exactly one of these is set.
	Client     *client.Client
	Proxy      *proxy.Proxy
	Aggregator *aggregator.Aggregator

	running *run.Node
}

// Start runs the node of a state folder until Close. It returns once the node
// is up, whether or not any other is.
func Start(dir string, options Options) (*Node, error) {
	n, err := run.Start(dir, options.internal())
	if err != nil {
		return nil, err
	}
	return &Node{n.Client, n.Proxy, n.Aggregator, n}, nil
}

// Host returns the node's libp2p host.
func (n *Node) Host() host.Host { return n.running.Host() }

// Status describes the running node.
func (n *Node) Status() (*Status, error) { return publicStatus(n.running.Status()) }

// Drain prepares for Close: the node takes no new work, and finishes what is
// under way until ctx ends. A client has nothing to wait for, since its queue
// is on disk.
func (n *Node) Drain(ctx context.Context) { n.running.Drain(ctx) }

// Close stops the node and waits for it.
func (n *Node) Close() error { return n.running.Close() }

// Analyst is an analyst with a host of its own. Several may be open on one
// state folder, beside its running node.
type Analyst struct {
	*analyst.Analyst
	env roles.Env
}

// OpenAnalyst opens a state folder that holds an analyst's key.
func OpenAnalyst(dir string, options Options) (*Analyst, error) {
	env, err := folder.AnalystEnv(dir, options.internal())
	if err != nil {
		return nil, err
	}
	return &Analyst{analyst.New(env), env}, nil
}

// Close closes the analyst's connections.
func (a *Analyst) Close() error { return a.env.Host.Close() }

// Manifest returns the newest manifest in the analyst's folder, which the
// caller must not change.
func (a *Analyst) Manifest() *fleet.Manifest { return a.env.Directory.History().Latest() }
