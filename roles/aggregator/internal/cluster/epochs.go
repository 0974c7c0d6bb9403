package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/store"
)

type closedEpoch struct {
	Epoch query.Epoch `json:"epoch"`
	// Panes is an estimate.Epoch.
	Panes    []byte    `json:"panes"`
	SealedBy []peer.ID `json:"sealed_by,omitempty"`
	// FailedOver is kept out of Panes, which aggregators of earlier releases must read.
	FailedOver int64 `json:"failed_over,omitempty"`
}

func epochKey(id query.ID, epoch query.Epoch) string { return fmt.Sprintf("epoch.%s.%d", id, epoch) }

// CloseEpoch implements store.Store. The proxies' counts follow the epoch, and
// a crash between the two leaves them an epoch short.
func (c *Cluster) CloseEpoch(id query.ID, epoch *estimate.Epoch, proxies []wire.ProxyStatus) error {
	plain := *epoch
	plain.FailedOver = 0
	panes, err := plain.MarshalBinary()
	if err = cmp.Or(err, c.stillOpen(id, epoch.Epoch)); err != nil {
		return err
	}
	closed := closedEpoch{Epoch: epoch.Epoch, Panes: panes, FailedOver: epoch.FailedOver}
	for _, proxy := range proxies {
		if proxy.Runs > 0 {
			closed.SealedBy = append(closed.SealedBy, proxy.ID)
		}
	}
	if err := create(c, epochKey(id, epoch.Epoch), closed); err != nil {
		return err
	}
	c.announce()
	for _, proxy := range proxies {
		_ = c.Count(proxy) // the epoch is closed all the same
	}
	return nil
}

// Count adds to a proxy's counts.
func (c *Cluster) Count(p wire.ProxyStatus) error {
	return update(c, "proxy."+p.ID.String(), func(sum *wire.ProxyStatus) {
		sum.ID = p.ID
		if p.LastSeal.After(sum.LastSeal) {
			sum.LastSeal = p.LastSeal
		}
		sum.Runs += p.Runs
		sum.Missed += p.Missed
		sum.Shares += p.Shares
		sum.Late += p.Late
		sum.Rejected += p.Rejected
		sum.Mismatched += p.Mismatched
		sum.Incomplete += p.Incomplete
	})
}

// CountLate implements store.Store.
func (c *Cluster) CountLate(run store.Run, shares int64) error {
	closed, _, err := get[closedEpoch](c, epochKey(run.Query, run.Epoch))
	if err != nil || closed == nil || slices.Contains(closed.SealedBy, run.Proxy) {
		return err
	}
	// The epoch's own record cannot take the mark: Next relies on the order of those.
	err = create(c, fmt.Sprintf("late.%s.%d.%s", run.Query, run.Epoch, run.Proxy), shares)
	if errors.Is(err, store.ErrConflict) {
		return nil
	} else if err != nil {
		return err
	}
	return c.Count(wire.ProxyStatus{ID: run.Proxy, Late: shares})
}

// Proxy implements store.Store.
func (c *Cluster) Proxy(id peer.ID) (wire.ProxyStatus, error) {
	counts, _, err := get[wire.ProxyStatus](c, "proxy."+id.String())
	return *cmp.Or(counts, &wire.ProxyStatus{ID: id}), err
}

// Next implements store.Store. Epochs close in order, so the last stored is the latest.
func (c *Cluster) Next(id query.ID) (query.Epoch, error) {
	last, _, err := get[closedEpoch](c, fmt.Sprintf("epoch.%s.*", id))
	if err != nil {
		return 0, err
	}
	if last == nil {
		return c.KeptFrom(id)
	}
	return last.Epoch + 1, nil
}

// KeptFrom implements store.Store.
func (c *Cluster) KeptFrom(id query.ID) (query.Epoch, error) {
	kept, _, err := get[query.Epoch](c, "kept."+id.String())
	if err != nil {
		return 0, err
	}
	if kept == nil {
		return c.first(id)
	}
	return *kept, nil
}

// Keep records that a query's epochs before a given one are gone.
func (c *Cluster) Keep(id query.ID, from query.Epoch) error {
	return update(c, "kept."+id.String(), func(kept **query.Epoch) {
		if *kept == nil || **kept < from {
			*kept = &from
		}
	})
}

// Prune implements store.Store.
func (c *Cluster) Prune(_ context.Context, id query.ID, before query.Epoch) error {
	next, err := c.Next(id)
	if err != nil {
		return err
	}
	before = min(before, next)
	newest, sequence, err := get[closedEpoch](c, epochKey(id, before-1))
	if err != nil || newest == nil {
		return err
	}
	if err := c.Keep(id, before); err != nil {
		return err
	}
	return c.call(func(ctx context.Context, s *streams) error {
		purge := func(format string) error {
			return s.state.Purge(ctx, jetstream.WithPurgeSubject(c.subject(format, id)), jetstream.WithPurgeSequence(sequence+1))
		}
		return errors.Join(purge("state.epoch.%s.*"), purge("state.late.%s.>"))
	})
}

// readAtOnce is how many epochs are asked for together.
const readAtOnce = 64

// Epochs implements store.Store.
func (c *Cluster) Epochs(id query.ID, from, until query.Epoch, f func(*estimate.Epoch) error) error {
	for epochs := []query.Epoch(nil); from < until; epochs = epochs[:0] {
		for ; from < until && len(epochs) < readAtOnce; from++ {
			epochs = append(epochs, from)
		}
		if err := c.EpochsAt(id, epochs, f); err != nil {
			return err
		}
	}
	return nil
}

// EpochsAt implements store.Store.
func (c *Cluster) EpochsAt(id query.ID, epochs []query.Epoch, f func(*estimate.Epoch) error) error {
	for some := range slices.Chunk(epochs, readAtOnce) {
		found := make([]*closedEpoch, len(some))
		var reading errgroup.Group
		for i, epoch := range some {
			reading.Go(func() (err error) {
				found[i], _, err = get[closedEpoch](c, epochKey(id, epoch))
				return err
			})
		}
		if err := reading.Wait(); err != nil {
			return err
		}
		for _, closed := range found {
			if closed == nil {
				continue
			}
			var epoch estimate.Epoch
			if err := epoch.UnmarshalBinary(closed.Panes); err != nil {
				return err
			}
			epoch.FailedOver = closed.FailedOver
			if err := f(&epoch); err != nil {
				return err
			}
		}
	}
	return nil
}
