package node

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"privapprox/node/internal/control"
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
		"peers":  control.Returning(func(ctx context.Context) ([]contact, error) { return contactPeers(ctx, n.env, n.config.Role), nil }),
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
		now, stored := status.Proxy, wire.Stored.String()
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

// Drain prepares for Close: the node takes no new work, and finishes what is
// under way until ctx ends. A client has nothing to wait for, since its queue
// is on disk.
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
