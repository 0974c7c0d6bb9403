package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"privapprox/protocol/fleet"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/internal/link"
	"privapprox/roles/proxy/internal/spool"
)

// courier delivers runs to the aggregator, each query's in order of epoch.
type courier struct {
	*Proxy
	retry   link.Backoff
	failure int // counts failed deliveries, to move on to another aggregator
}

// deliverDue delivers one run of each query in turn, so that a backlog in one
// does not hold up the others, and returns when to look again.
func (c *courier) deliverDue(ctx context.Context) time.Time {
	c.retry.Min = 250 * time.Millisecond
	c.retry.Max = 4 * time.Second
	now := c.env.Clock.Now()
	due, next := c.due(now)
	var failures error
	for id, epoch := range due {
		switch err := c.spool.Deliver(spool.Key{Query: id, Epoch: epoch}, c.sender(ctx)); {
		case err == nil:
			next = now
		case !errors.Is(err, spool.ErrNotSealed): // the sealer wakes the courier for that
			failures = err
		}
	}
	if ctx.Err() != nil || len(due) == 0 {
		return next
	}
	c.deliveryEnded(failures)
	if failures == nil {
		c.retry.Reset()
		return next
	}
	c.failure++
	return link.Earliest(next, c.env.Clock.Now().Add(c.retry.Next()))
}

// due returns each query's next epoch to deliver, and when another falls due.
// An epoch with no shares is delivered too: it is how the aggregator learns
// that there is nothing to wait for.
func (c *courier) due(now time.Time) (map[query.ID]query.Epoch, time.Time) {
	due := c.spool.Oldest()
	next := now.Add(time.Minute)
	for _, entry := range c.queries.Entries() {
		id := entry.Query.ID
		epoch, ok := c.spool.Next(id)
		if !ok {
			epoch = entry.Latest().First
		}
		if held, ok := due[id]; entry.Over(epoch) || (ok && held <= epoch) {
			continue
		}
		if sealAt := entry.SealAt(epoch); now.Before(sealAt) {
			next = link.Earliest(next, sealAt)
		} else {
			due[id] = epoch
		}
	}
	c.spool.Forget(func(id query.ID) bool { _, ok := c.queries.Get(id); return ok })
	return due, next
}

func (c *courier) sender(ctx context.Context) func(wire.RunHeader, io.Reader) (query.Epoch, error) {
	return func(header wire.RunHeader, records io.Reader) (query.Epoch, error) {
		aggregator, ok := c.aggregator()
		if !ok {
			return 0, errors.New("no aggregator is connected")
		}
		var ack *wire.RunAck
		err := link.Call(ctx, c.env.Host, aggregator, wire.RunsProtocol, func(stream network.Stream) (err error) {
			paced := link.Paced{Stream: stream}
			if err := wire.Write(paced, &header); err != nil {
				return err
			}
			if _, err := io.CopyBuffer(paced, throttled{ctx, records, c.outbound}, make([]byte, largestRead)); err != nil {
				return err
			}
			ack, err = wire.Read[wire.RunAck](paced, wire.SmallLimit)
			return err
		})
		if err != nil {
			return 0, err
		}
		if ack.Refusal != "" {
			return 0, fmt.Errorf("the aggregator refused a run: %.300q", ack.Refusal)
		}
		c.counters.delivered(c.env.Clock.Now())
		return ack.Next, nil
	}
}

// aggregator picks a connected aggregator, and another after each failure.
func (c *courier) aggregator() (fleet.Member, bool) {
	members := c.env.Directory.History().Latest().Aggregators
	for i := range members {
		if member := members[(c.failure+i)%len(members)]; c.follower.Connected(member.ID) {
			return member, true
		}
	}
	return fleet.Member{}, false
}
