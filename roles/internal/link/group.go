// Package link is how roles reach each other: connections that are kept up,
// catch-up, gossip, and the goroutines that serve them.
package link

import (
	"context"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"privapprox/roles"
)

// Group owns a role's goroutines and stream handlers, so that it can stop them
// all and wait for them.
type Group struct {
	env    roles.Env
	ctx    context.Context
	cancel context.CancelFunc

	mu      sync.Mutex // orders running.Add before Stop's Wait
	running sync.WaitGroup
}

// NewGroup returns a group that runs until Stop.
func NewGroup(env roles.Env) *Group {
	ctx, cancel := context.WithCancel(context.Background())
	return &Group{env: env, ctx: ctx, cancel: cancel}
}

// Context ends when the group stops.
func (g *Group) Context() context.Context { return g.ctx }

// Stop cancels everything in the group and waits for it.
func (g *Group) Stop() {
	g.mu.Lock()
	g.cancel()
	g.mu.Unlock()
	g.running.Wait()
}

func (g *Group) enter() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ctx.Err() != nil {
		return false
	}
	g.running.Add(1)
	return true
}

// Go runs f in a goroutine, and reports false if the group has stopped.
func (g *Group) Go(f func(context.Context)) bool {
	if !g.enter() {
		return false
	}
	go func() {
		defer g.running.Done()
		f(g.ctx)
	}()
	return true
}

// GoWith runs f in a goroutine that owns an alarm, and stops the alarm after it.
func (g *Group) GoWith(alarm roles.Alarm, f func(context.Context)) {
	if !g.Go(func(ctx context.Context) { defer alarm.Stop(); f(ctx) }) {
		alarm.Stop()
	}
}

// Loop calls step again and again. Between calls it waits on the alarm until
// the time that step returned.
func (g *Group) Loop(alarm roles.Alarm, step func(context.Context) time.Time) {
	g.GoWith(alarm, func(ctx context.Context) {
		for ctx.Err() == nil {
			_ = alarm.Wait(ctx, step(ctx))
		}
	})
}

// Defer calls f when the group stops.
func (g *Group) Defer(f func()) {
	if !g.Go(func(ctx context.Context) { <-ctx.Done(); f() }) {
		f()
	}
}

// Handle serves a protocol until the group stops. The stream is closed after
// serve returns, or reset if it returns an error or is over the quota.
func (g *Group) Handle(id protocol.ID, quota Quota, serve func(context.Context, network.Stream) error) {
	used := &usage{quota: quota, clock: g.env.Clock, peers: make(map[peer.ID]*peerUsage)}
	g.env.Host.SetStreamHandler(id, func(stream network.Stream) {
		if !used.enter(stream.Conn().RemotePeer()) {
			_ = stream.ResetWithError(network.StreamRateLimited)
			return
		}
		defer used.leave(stream.Conn().RemotePeer())
		if !g.enter() {
			_ = stream.Reset()
			return
		}
		defer g.running.Done()
		defer context.AfterFunc(g.ctx, func() { _ = stream.Reset() })()
		if err := serve(g.ctx, stream); err != nil {
			_ = stream.Reset()
			return
		}
		_ = stream.Close()
	})
	g.Defer(func() { g.env.Host.RemoveStreamHandler(id) })
}

// Earliest returns the earlier of two times.
func Earliest(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
