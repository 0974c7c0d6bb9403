package analyst

import (
	"context"

	"privapprox/protocol/wire"
)

// Sync hands the aggregator manifests and certificates that the fleet key has
// signed, and returns the aggregator's own.
func (a *Analyst) Sync(ctx context.Context, ours *wire.Sync) (*wire.Sync, error) {
	reply, err := a.callForReply(ctx, &wire.Request{Op: wire.OpSync, Sync: ours}, func(r *wire.Reply) bool { return r.Sync != nil })
	return reply.Sync, err
}
