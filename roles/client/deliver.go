package client

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/client/internal/outbox"
	"privapprox/roles/internal/link"
)

// A proxy gets half the time that is left before the seal to acknowledge a
// batch, within these bounds, which leaves the other half for a failover.
const (
	leastPatience = 200 * time.Millisecond
	mostPatience  = 10 * time.Second
)

// delivery is the sending of one outbox entry.
type delivery struct {
	*Client
	entry     *outbox.Entry
	transport transport
	// tried[i] is set once proxy i may have been sent a share.
	tried []bool
	// problem is the last thing that went wrong.
	problem error
}

// deliver sends a recorded entry, at its time, until every share is
// acknowledged or its epoch is sealed. A shutdown leaves it in the outbox.
func (c *Client) deliver(ctx context.Context, alarm roles.Alarm, e *outbox.Entry, resumed bool) {
	d := &delivery{Client: c, entry: e, transport: transportOf(e), tried: slices.Repeat([]bool{resumed}, len(e.Proxies))}
	if err := d.run(ctx, alarm); err != nil {
		d.problem = err
	}
	done := e.Delivered() == len(e.Slots)
	if ctx.Err() != nil && !done {
		return
	}
	c.reporter.delivered(c.env.Log, e, d.problem)
	if err := c.state.Discard(e); err != nil {
		c.env.Log.Error("cannot clear the outbox", "reason", err)
	}
}

func (d *delivery) run(ctx context.Context, alarm roles.Alarm) error {
	e := d.entry
	random := mechanism.NewRandom()
	retry := link.Backoff{Min: e.SealAt.Sub(e.SendAt) / 64, Max: e.SealAt.Sub(e.SendAt) / 4}
	for next := e.SendAt; ; {
		if err := d.waitUntil(ctx, alarm, next); err != nil {
			return err
		}
		if !d.env.Clock.Now().Before(e.SealAt) {
			if d.problem == nil {
				return errTooLate
			}
			return nil
		}
		working := d.round(ctx)
		if ctx.Err() != nil || e.Delivered() == len(e.Slots) {
			return ctx.Err()
		}
		if !d.transport.failsOver || !e.Failover(working, random) {
			next = link.Earliest(d.env.Clock.Now().Add(retry.Next()), e.SealAt)
		} else if err := d.state.SaveRoutes(e); err != nil {
			// After a restart, an unrecorded route could be given another share.
			return fmt.Errorf("cannot record a failover: %w", err)
		}
	}
}

// waitUntil returns an error as soon as it sees that the owner has paused the client.
func (d *delivery) waitUntil(ctx context.Context, alarm roles.Alarm, t time.Time) error {
	for {
		if err := d.unpausedSince(d.entry.Pauses); err != nil || !d.env.Clock.Now().Before(t) {
			return err
		}
		if err := alarm.Wait(ctx, t); err != nil {
			return err
		}
	}
}

// round sends each proxy the shares that it is owed, all at once, and returns
// which proxies a failover may turn to.
func (d *delivery) round(ctx context.Context) (working []bool) {
	e := d.entry
	permitted, withheld := d.permitted()
	if withheld != nil {
		d.problem = withheld
	}
	acked := make([][]int, len(e.Proxies))
	failures := make([]error, len(e.Proxies))
	var sending sync.WaitGroup
	for i := range e.Proxies {
		if owed := e.Owed(i); len(owed) > 0 && permitted[i] {
			sending.Go(func() { acked[i], failures[i] = d.send(ctx, i, owed) })
		}
	}
	sending.Wait()
	for i, proxy := range e.Proxies {
		e.Acknowledge(i, acked[i])
		if failures[i] != nil {
			permitted[i] = false
			d.problem = fmt.Errorf("proxy of %s: %w", proxy.Operator, failures[i])
		}
	}
	return permitted
}

// send returns the answers whose shares one proxy acknowledged.
func (d *delivery) send(ctx context.Context, proxy int, owed []int) (acked []int, refusal error) {
	member := d.entry.Proxies[proxy]
	retry := d.tried[proxy]
	d.tried[proxy] = true
	for len(owed) > 0 {
		frame, n := d.transport.frame(d.entry, proxy, owed)
		patience := min(max(d.entry.SealAt.Sub(d.env.Clock.Now())/2, leastPatience), mostPatience)
		ack, resent, err := d.senders.to(member.ID, d.transport.protocol).send(ctx, request{d, member, frame, n}, patience)
		if err != nil {
			return acked, err
		}
		d.follower.Refresh(member.ID, ack.Digest)
		for i := range n {
			switch verdict := ack.Verdict(i); {
			case verdict == wire.Stored, verdict == wire.Duplicate && (retry || resent):
				acked = append(acked, owed[i])
			case verdict == wire.Duplicate:
				// Another machine has sent a share for this slot, so a failover cannot help.
				d.reporter.sawTwin(d.env.Log, d.env.Clock.Now())
				acked = append(acked, owed[i])
			default:
				refusal = fmt.Errorf("refused: %s", verdict)
			}
		}
		owed = owed[n:]
	}
	return acked, refusal
}

// permitted says which of an entry's proxies may be sent anything now. A
// revocation and an edit of the policy act at once. An error says why none may.
func (d *delivery) permitted() ([]bool, error) {
	history := d.env.Directory.History()
	policy, err := ReadPolicy(d.env.Dir)
	if err == nil {
		err = d.transport.withholds(policy, history, d.entry)
	}
	permitted := make([]bool, len(d.entry.Proxies))
	for i, proxy := range d.entry.Proxies {
		permitted[i] = err == nil && !history.Revoked(proxy.ID) && allows(policy.Proxies, proxy.ID.String())
	}
	return permitted, err
}

// connected says which of an entry's proxies were up when last heard from.
func (c *Client) connected(e *outbox.Entry) []bool {
	connected := make([]bool, len(e.Proxies))
	for i, proxy := range e.Proxies {
		connected[i] = c.follower.Connected(proxy.ID)
	}
	return connected
}
