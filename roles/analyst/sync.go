package analyst

import (
	"context"
	"errors"

	"privapprox/protocol/wire"
)

// Sync hands the aggregator manifests and certificates that the fleet key has
// signed, and returns the aggregator's own.
func (a *Analyst) Sync(ctx context.Context, ours *wire.Sync) (theirs *wire.Sync, err error) {
	err = a.call(ctx, &wire.Request{Op: wire.OpSync, Sync: ours}, func(reply *wire.Reply) error {
		theirs = reply.Sync
		return nil
	})
	if err == nil && theirs == nil {
		err = errors.New("the aggregator's reply is empty")
	}
	return theirs, err
}
