// Package run starts a folder's role, and serves its status and metrics.
package run

import (
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/multiformats/go-multiaddr"

	"privapprox/node/internal/folder"
	"privapprox/node/internal/p2p"
	"privapprox/protocol"
	"privapprox/roles"
	"privapprox/roles/aggregator"
	"privapprox/roles/client"
	"privapprox/roles/proxy"
)

// Node is a running client, proxy or aggregator.
type Node struct {
	// Exactly one of these is set.
	Client     *client.Client
	Proxy      *proxy.Proxy
	Aggregator *aggregator.Aggregator

	config    *folder.Config
	env       roles.Env
	started   time.Time
	addresses []multiaddr.Multiaddr
	metrics   net.Listener // nil without an address
	// undo has what Close does, last first.
	undo    []func() error
	closing sync.Once
}

// Start runs the node of a state folder until Close.
func Start(dir string, options folder.Options) (*Node, error) {
	n := new(Node)
	if err := n.start(dir, options); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

func (n *Node) start(dir string, options folder.Options) error {
	defer folder.HoldPorts(dir)()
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

// Rehearse returns the error for which Start would refuse a folder, by running the
// same code up to where the node would listen for peers or call one.
func Rehearse(dir string, options folder.Options) error {
	defer folder.HoldPorts(dir)()
	n := new(Node)
	err := n.open(dir, options)
	switch {
	case err != nil:
	case n.config.Role == folder.Client:
		err = client.Check(n.env, n.config.Client)
	case n.config.Role == folder.Proxy:
		err = proxy.Check(n.env, n.config.Proxy)
	default:
		err = aggregator.Check(n.env, n.config.Aggregator)
	}
	return errors.Join(err, n.Close())
}

// open takes all that a node needs before its role starts.
func (n *Node) open(dir string, options folder.Options) (err error) {
	if n.config, err = folder.ReadConfig(dir); err != nil {
		return err
	}
	if options.Configure != nil {
		options.Configure(n.config)
	}
	if n.config.Role == folder.Analyst {
		return protocol.Invalidf(`%s is an analyst's folder, which has nothing to run; use "privapprox query"`, dir)
	}
	if n.addresses, err = p2p.Local(n.config.Listen); err != nil {
		return err
	}
	lock, err := folder.Lock(dir)
	if err != nil {
		return err
	}
	n.undo = append(n.undo, lock.Close)
	if n.env, err = folder.NewEnv(dir, folder.NodeKeyFile, n.config, options); err != nil {
		return err
	}
	n.undo = append(n.undo, n.env.Host.Close)
	if n.config.Role == folder.Aggregator {
		if err := folder.CheckNothingLost(dir, n.env.Directory.History(), false); err != nil {
			return err
		}
	}
	return n.listenForMetrics()
}

func (n *Node) startRole() (err error) {
	switch n.config.Role {
	case folder.Client:
		if n.Client, err = client.Start(n.env, n.config.Client); err == nil {
			n.undo = append(n.undo, n.Client.Close)
		}
	case folder.Proxy:
		if n.Proxy, err = proxy.Start(n.env, n.config.Proxy); err == nil {
			n.undo = append(n.undo, func() error { n.Proxy.Close(); return nil })
		}
	case folder.Aggregator:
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
