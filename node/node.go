// Package node runs one role from a state folder, which holds the node's keys,
// its config, the fleet's manifests and whatever the role stores.
//
// Init and Join make such a folder, Start runs its node, OpenAnalyst makes
// calls with its analyst's key, and OpenOwner changes the fleet.
package node

import (
	"errors"
	"log/slog"
	"net"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"privapprox/node/internal/p2p"
	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/roles"
	"privapprox/roles/aggregator"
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

func (o Options) withDefaults() Options {
	if o.Log == nil {
		o.Log = slog.Default()
	}
	if o.Clock == nil {
		o.Clock = roles.SystemClock()
	}
	if o.WrapHost == nil {
		o.WrapHost = func(h host.Host) host.Host { return h }
	}
	return o
}

// Node is a running client, proxy or aggregator.
type Node struct {
	// Exactly one of these is set.
	Client     *client.Client
	Proxy      *proxy.Proxy
	Aggregator *aggregator.Aggregator

	config    *Config
	env       roles.Env
	started   time.Time
	addresses []multiaddr.Multiaddr
	metrics   net.Listener // nil without an address
	// undo has what Close does, last first.
	undo    []func() error
	closing sync.Once
}

// Start runs the node of a state folder until Close. It returns once the node
// is up, whether or not any other is.
func Start(dir string, options Options) (*Node, error) {
	n := new(Node)
	if err := n.start(dir, options.withDefaults()); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

func (n *Node) start(dir string, options Options) error {
	defer holdPorts(dir)()
	if err := n.open(dir, options); err != nil {
		return err
	}
	if err := n.startRole(); err != nil {
		return err
	}
	if n.Aggregator != nil {
		n.keepRenewing(options)
	}
	if err := p2p.Listen(n.env.Host, n.addresses); err != nil {
		return err
	}
	n.serveOperator()
	return nil
}

// rehearse returns the error for which Start would refuse a folder, by running the
// same code up to where the node would listen for peers or call one.
func rehearse(dir string, options Options) error {
	defer holdPorts(dir)()
	n := new(Node)
	err := n.open(dir, options)
	switch {
	case err != nil:
	case n.config.Role == RoleClient:
		err = client.Check(n.env, n.config.Client)
	case n.config.Role == RoleProxy:
		err = proxy.Check(n.env, n.config.Proxy)
	default:
		err = aggregator.Check(n.env, n.config.Aggregator)
	}
	return errors.Join(err, n.Close())
}

// open takes all that a node needs before its role starts.
func (n *Node) open(dir string, options Options) (err error) {
	if n.config, err = ReadConfig(dir); err != nil {
		return err
	}
	if options.Configure != nil {
		options.Configure(n.config)
	}
	if n.config.Role == RoleAnalyst {
		return protocol.Invalidf(`%s is an analyst's folder, which has nothing to run; use "privapprox query"`, dir)
	}
	if n.addresses, err = p2p.Local(n.config.Listen); err != nil {
		return err
	}
	lock, err := lockFolder(dir)
	if err != nil {
		return err
	}
	n.undo = append(n.undo, lock.Close)
	if n.env, err = newEnv(dir, nodeKeyFile, n.config, options); err != nil {
		return err
	}
	n.undo = append(n.undo, n.env.Host.Close)
	if n.config.Role == RoleAggregator {
		if err := checkNothingLost(dir, n.env.Directory.History(), false); err != nil {
			return err
		}
	}
	return n.listenForMetrics()
}

func (n *Node) startRole() (err error) {
	switch n.config.Role {
	case RoleClient:
		if n.Client, err = client.Start(n.env, n.config.Client); err == nil {
			n.undo = append(n.undo, n.Client.Close)
		}
	case RoleProxy:
		if n.Proxy, err = proxy.Start(n.env, n.config.Proxy); err == nil {
			n.undo = append(n.undo, func() error { n.Proxy.Close(); return nil })
		}
	case RoleAggregator:
		if n.Aggregator, err = aggregator.Start(n.env, n.config.Aggregator); err == nil {
			n.undo = append(n.undo, n.Aggregator.Close)
			n.every(500*time.Millisecond, "read the manifests", n.env.Directory.Reload)
		}
	}
	return err
}

// every does a chore until Close, and logs each new way in which it fails. It
// runs in real time, since it watches for what other processes do.
func (n *Node) every(interval time.Duration, what string, chore func() error) {
	stop := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for logged := ""; ; {
			if err := chore(); err != nil && err.Error() != logged {
				logged = err.Error()
				n.env.Log.Error("cannot "+what, "reason", err)
			}
			select {
			case <-stop:
				return
			case <-ticker.C:
			}
		}
	})
	n.undo = append(n.undo, func() error { close(stop); running.Wait(); return nil })
}

// Host returns the node's libp2p host.
func (n *Node) Host() host.Host { return n.env.Host }

// Close stops the node and waits for it.
func (n *Node) Close() (err error) {
	n.closing.Do(func() {
		for _, undo := range slices.Backward(n.undo) {
			err = errors.Join(err, undo())
		}
	})
	return err
}

// newEnv reads a folder's key and manifests, and builds a host that talks only
// to the peers of the config's role. The caller closes the host.
func newEnv(dir, keyFile string, config *Config, options Options) (roles.Env, error) {
	self, err := readIdentity(filepath.Join(dir, keyFile))
	if err != nil {
		return roles.Env{}, err
	}
	directory, err := roles.OpenDirectory(dir)
	if err != nil {
		return roles.Env{}, err
	}
	rules := p2p.Rules{
		Dials:  func() []fleet.Member { return directory.History().Latest().Aggregators },
		Admits: func(peer.ID) bool { return false },
	}
	switch config.Role {
	case RoleClient:
		rules.Dials = func() []fleet.Member { return directory.History().ProxiesSince(time.Time{}) }
	case RoleProxy:
		rules.MaxConnections = config.MaxConnections
		// The role asks for a certificate, and can tell a revoked client why it is refused.
		rules.Admits, rules.OpenToAll = func(peer.ID) bool { return true }, true
	case RoleAggregator:
		rules.MaxConnections = config.MaxConnections
		rules.Dials = func() []fleet.Member { return nil }
		rules.Admits = func(id peer.ID) bool {
			// The owner may have added this peer a moment ago. A chore reports errors.
			_ = directory.Reload()
			return aggregator.Admits(directory.History(), id, options.Clock.Now())
		}
	}
	h, err := p2p.New(self.key, rules)
	if err != nil {
		return roles.Env{}, err
	}
	return roles.Env{Host: options.WrapHost(h), Clock: options.Clock, Directory: directory, Dir: dir, Log: options.Log}, nil
}
