package run

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"privapprox/node/internal/control"
	"privapprox/node/internal/folder"
	"privapprox/node/internal/owner"
	"privapprox/protocol/wire"
	"privapprox/roles/proxy"
)

// serveOperator starts what a node offers to whoever runs it.
func (n *Node) serveOperator() {
	n.started = n.env.Clock.Now()
	if n.metrics != nil {
		n.serveMetrics()
	}
	stop, err := control.Serve(n.env.Dir, map[string]control.Handler{
		"status": control.Returning(func(context.Context) (*Status, error) { return n.Status() }),
		"peers":  control.Returning(func(ctx context.Context) ([]Contact, error) { return ContactPeers(ctx, n.env, n.config.Role), nil }),
	})
	if err != nil {
		// Some file systems have no sockets, which is no reason not to run.
		n.env.Log.Warn("status and doctor will take this node for stopped", "reason", err)
	} else {
		n.undo = append(n.undo, stop)
	}
	if n.Proxy != nil {
		n.every(time.Hour, "sum up the hour", n.summarizer())
	}
}

// summarizer logs, on each call but the first, what a proxy did since the last.
func (n *Node) summarizer() func() error {
	var before *proxy.Status
	return func() error {
		status, err := n.Status()
		if err != nil {
			return err
		}
		now := status.Proxy
		stored := wire.Stored.String()
		if before != nil {
			var refused int64
			for verdict, count := range now.Shares {
				if verdict != stored {
					refused += count - before.Shares[verdict]
				}
			}
			n.env.Log.Info("in the last hour", "state", status.State, "clients", now.Clients,
				"shares", now.Shares[stored]-before.Shares[stored], "refused", refused, "bytes", now.BytesReceived-before.BytesReceived,
				"runs", now.RunsDelivered-before.RunsDelivered, "runs_waiting", now.RunsWaiting, "disk", now.DiskUsed)
		}
		before = now
		return nil
	}
}

// Drain stops new work, and waits for what is under way until ctx ends. A client's queue is on disk already.
func (n *Node) Drain(ctx context.Context) {
	switch {
	case n.Proxy != nil:
		n.Proxy.Drain(ctx)
	case n.Aggregator != nil:
		n.env.Host.RemoveStreamHandler(wire.RunsProtocol)
		n.env.Host.RemoveStreamHandler(wire.AnalystProtocol)
		ticker := time.NewTicker(20 * time.Millisecond)
		defer ticker.Stop()
		for ctx.Err() == nil && slices.ContainsFunc(n.env.Host.Network().Conns(), hasRequest) {
			<-ticker.C
		}
	}
}

func hasRequest(conn network.Conn) bool {
	return slices.ContainsFunc(conn.GetStreams(), func(s network.Stream) bool {
		// An analyst's call that lasts is a watch, which would never finish.
		return s.Protocol() == wire.RunsProtocol || s.Protocol() == wire.AnalystProtocol && time.Since(s.Stat().Opened) < 2*time.Second
	})
}

const renewEvery = 24 * time.Hour

// keepRenewing renews certificates until Close, whenever the aggregator's
// folder holds the fleet key.
func (n *Node) keepRenewing(options folder.Options) {
	ctx, cancel := context.WithCancel(context.Background())
	alarm := n.env.Clock.Alarm()
	var running sync.WaitGroup
	running.Go(func() {
		defer alarm.Stop()
		for due := time.Duration(0); ctx.Err() == nil; {
			if n.env.Clock.Running() >= due {
				due = n.env.Clock.Running() + renewEvery
				if renewed, err := renewIfOwner(n.env.Dir, options); err != nil {
					n.env.Log.Error("cannot renew certificates", "reason", err)
				} else if renewed > 0 {
					n.env.Log.Info("renewed certificates", "count", renewed)
				}
			}
			_ = alarm.Wait(ctx, n.env.Clock.Now().Add(due-n.env.Clock.Running()))
		}
	})
	n.undo = append(n.undo, func() error { cancel(); running.Wait(); return nil })
}

func renewIfOwner(dir string, options folder.Options) (int, error) {
	if _, err := os.Stat(filepath.Join(dir, folder.FleetKeyFile)); errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	}
	o, err := owner.Open(dir, options)
	if err != nil {
		return 0, err
	}
	renewed, err := o.Renew(false)
	return renewed, errors.Join(err, o.Close())
}
