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

// delivery sends runs to the aggregator, each query's in order of epoch.
type delivery struct {
	*Proxy
	retry   link.Backoff
	failure int // counts failed deliveries, to move on to another aggregator
}

// deliverDue delivers one run of each query in turn, so that a backlog in one
// does not hold up the others, and returns when to look again.
func (d *delivery) deliverDue(ctx context.Context) time.Time {
	now := d.env.Clock.Now()
	due, next := d.due(now)
	var failures error
	for id, run := range due {
		switch err := run.store.Deliver(spool.Key{Query: id, Epoch: run.epoch}, d.sender(ctx)); {
		case err == nil:
			next = now
		case !errors.Is(err, spool.ErrNotSealed): // this loop is woken once it is
			failures = err
		}
	}
	if ctx.Err() != nil || len(due) == 0 {
		return next
	}
	d.deliveryEnded(failures)
	if failures == nil {
		d.retry.Reset()
		return next
	}
	d.failure++
	return link.Earliest(next, d.env.Clock.Now().Add(d.retry.Next()))
}

type dueRun struct {
	store store
	epoch query.Epoch
}

// due returns each query's next epoch to deliver, and when another falls due.
// An epoch with no shares is delivered too: it is how the aggregator learns
// that there is nothing to wait for.
func (d *delivery) due(now time.Time) (map[query.ID]dueRun, time.Time) {
	due := make(map[query.ID]dueRun)
	for _, s := range d.stores() {
		for id, epoch := range s.Oldest() {
			due[id] = dueRun{s, epoch}
		}
		s.Forget(func(id query.ID) bool { _, ok := d.queries.Get(id); return ok })
	}
	next := now.Add(time.Minute)
	for _, entry := range d.queries.Entries() {
		id := entry.Query.ID
		s, owed := d.storeOf(entry)
		epoch, ok := s.Next(id)
		if !ok {
			epoch = entry.Latest().First
		}
		if held, ok := due[id]; !owed || entry.Over(epoch) || (ok && held.epoch <= epoch) {
			continue
		}
		if at := entry.DueAt(epoch); now.Before(at) {
			next = link.Earliest(next, at)
		} else {
			due[id] = dueRun{s, epoch}
		}
	}
	return due, next
}

func (d *delivery) sender(ctx context.Context) func(wire.RunHeader, io.Reader) (query.Epoch, error) {
	return func(header wire.RunHeader, records io.Reader) (query.Epoch, error) {
		aggregator, ok := d.aggregator()
		if !ok {
			return 0, errors.New("no aggregator is connected")
		}
		var ack *wire.RunAck
		err := link.Call(ctx, d.env.Host, aggregator, wire.RunsProtocol, func(stream network.Stream) (err error) {
			paced := link.Paced{Stream: stream}
			if err := wire.Write(paced, &header); err != nil {
				return err
			}
			if _, err := io.CopyBuffer(paced, throttled{ctx, records, d.outbound}, make([]byte, largestRead)); err != nil {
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
		d.counters.delivered(d.env.Clock.Now())
		return ack.Next, nil
	}
}

// aggregator picks a connected aggregator, and another after each failure.
func (d *delivery) aggregator() (fleet.Member, bool) {
	members := d.env.Directory.History().Latest().Aggregators
	for i := range members {
		if member := members[(d.failure+i)%len(members)]; d.follower.Connected(member.ID) {
			return member, true
		}
	}
	return fleet.Member{}, false
}
