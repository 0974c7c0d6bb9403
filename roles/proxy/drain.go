package proxy

import (
	"context"
	"slices"
	"time"

	"privapprox/roles"
)

// Drain prepares for Close. New batches are refused as unavailable, so that
// clients turn to another proxy. It returns when those under way have been
// acknowledged, no list is being swapped and a connected aggregator has the sealed runs, or when ctx ends.
func (p *Proxy) Drain(ctx context.Context) {
	p.draining.Store(true)
	p.deliverer.Wake()
	ticker := time.NewTicker(20 * time.Millisecond)
	defer ticker.Stop()
	for ctx.Err() == nil && (p.batches.Load() > 0 || p.canDeliver()) {
		<-ticker.C
	}
}

func (p *Proxy) canDeliver() bool {
	return p.usage().SealedRuns > 0 && slices.ContainsFunc(p.follower.Status(), func(l roles.LinkStatus) bool { return l.Connected })
}
