package client

import (
	"context"
	"fmt"
	"sync"
	"time"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/client/internal/parcel"
	"privapprox/roles/internal/link"
)

// A proxy gets half the time that is left before the seal to acknowledge a
// batch, within these bounds, which leaves the other half for a failover.
const (
	leastPatience = 200 * time.Millisecond
	mostPatience  = 10 * time.Second
)

// delivery is the sending of one parcel.
type delivery struct {
	*Client
	parcel *parcel.Parcel
	// tried[i] is set once proxy i may have been sent a share.
	tried []bool
	// problem is the last thing that went wrong.
	problem error
}

// deliver sends a recorded parcel, at its time, until every share is
// acknowledged or its epoch is sealed. A shutdown leaves it in the outbox.
func (c *Client) deliver(ctx context.Context, alarm roles.Alarm, p *parcel.Parcel, resumed bool) {
	d := &delivery{Client: c, parcel: p, tried: make([]bool, len(p.Proxies))}
	for i := range d.tried {
		d.tried[i] = resumed
	}
	if err := d.run(ctx, alarm); err != nil {
		d.problem = err
	}
	done := p.Delivered() == len(p.Slots)
	if ctx.Err() != nil && !done {
		return
	}
	c.journal.delivered(c.env.Log, p, d.problem)
	if err := c.state.Discard(p); err != nil {
		c.env.Log.Error("cannot clear the outbox", "reason", err)
	}
}

func (d *delivery) run(ctx context.Context, alarm roles.Alarm) error {
	p, random := d.parcel, mechanism.NewRandom()
	retry := link.Backoff{Min: p.SealAt.Sub(p.SendAt) / 64, Max: p.SealAt.Sub(p.SendAt) / 4}
	for next := p.SendAt; ; {
		if err := d.waitUntil(ctx, alarm, next); err != nil {
			return err
		}
		if !d.env.Clock.Now().Before(p.SealAt) {
			if d.problem == nil {
				return errTooLate
			}
			return nil
		}
		working := d.round(ctx)
		if ctx.Err() != nil || p.Delivered() == len(p.Slots) {
			return ctx.Err()
		}
		if !p.Failover(working, random) {
			next = link.Earliest(d.env.Clock.Now().Add(retry.Next()), p.SealAt)
		} else if err := d.state.SaveRoutes(p); err != nil {
			// After a restart, an unrecorded route could be given another share.
			return fmt.Errorf("cannot record a failover: %w", err)
		}
	}
}

// waitUntil returns an error as soon as it sees that the owner has paused the client.
func (d *delivery) waitUntil(ctx context.Context, alarm roles.Alarm, t time.Time) error {
	for {
		if err := d.unpausedSince(d.parcel.Pauses); err != nil || !d.env.Clock.Now().Before(t) {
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
	p := d.parcel
	permitted := d.permitted(p)
	acked, failures := make([][]int, len(p.Proxies)), make([]error, len(p.Proxies))
	var sending sync.WaitGroup
	for i := range p.Proxies {
		if owed := p.Owed(i); len(owed) > 0 && permitted[i] {
			sending.Go(func() { acked[i], failures[i] = d.send(ctx, i, owed) })
		}
	}
	sending.Wait()
	for i, proxy := range p.Proxies {
		p.Acknowledge(i, acked[i])
		if failures[i] != nil {
			permitted[i], d.problem = false, fmt.Errorf("proxy of %s: %w", proxy.Operator, failures[i])
		}
	}
	return permitted
}

// send returns the answers whose shares one proxy acknowledged.
func (d *delivery) send(ctx context.Context, proxy int, owed []int) (acked []int, refusal error) {
	member, retry := d.parcel.Proxies[proxy], d.tried[proxy]
	d.tried[proxy] = true
	var batch wire.Batch
	for ; len(owed) > 0; owed = owed[batch.Len():] {
		d.parcel.Fill(&batch, proxy, owed)
		patience := min(max(d.parcel.SealAt.Sub(d.env.Clock.Now())/2, leastPatience), mostPatience)
		ack, resent, err := d.senders.to(member.ID).send(ctx, d.Client, member, &batch, d.parcel.Pauses, patience)
		if err != nil {
			return acked, err
		}
		d.follower.Refresh(member.ID, ack.Digest)
		for i := range batch.Len() {
			switch verdict := ack.Verdict(i); {
			case verdict == wire.Stored, verdict == wire.Duplicate && (retry || resent):
				acked = append(acked, owed[i])
			case verdict == wire.Duplicate:
				// The slot's share is another machine's. Sending elsewhere cannot help.
				d.journal.sawTwin(d.env.Log, d.env.Clock.Now())
				acked = append(acked, owed[i])
			default:
				refusal = fmt.Errorf("refused: %s", verdict)
			}
		}
	}
	return acked, refusal
}

// permitted says which of a parcel's proxies may be sent anything now. A
// revocation and an edit of the policy act at once.
func (c *Client) permitted(p *parcel.Parcel) []bool {
	history := c.env.Directory.History()
	policy, err := ReadPolicy(c.env.Dir)
	permitted := make([]bool, len(p.Proxies))
	for i, proxy := range p.Proxies {
		permitted[i] = err == nil && !history.Revoked(proxy.ID) && allows(policy.Proxies, proxy.ID.String())
	}
	return permitted
}

// usable says which of a parcel's proxies were up when last heard from.
func (c *Client) usable(p *parcel.Parcel) []bool {
	usable := make([]bool, len(p.Proxies))
	for i, proxy := range p.Proxies {
		usable[i] = c.follower.Connected(proxy.ID)
	}
	return usable
}
