package client

import (
	"context"
	"errors"
	"time"

	"privapprox/protocol/query"
	"privapprox/roles"
	"privapprox/roles/client/internal/outbox"
	"privapprox/roles/internal/link"
	"privapprox/roles/internal/queryset"
)

// startDueJobs starts a job for each query whose latest epoch has just become
// due, and returns when the next one will be.
func (c *Client) startDueJobs(context.Context) time.Time {
	now := c.env.Clock.Now()
	next := now.Add(time.Hour)
	c.announceConsent()
	started := make(map[query.ID]query.Epoch)
	for _, entry := range c.queries.Entries() {
		q := entry.Query
		evaluate := entry.Deadlines(q.EpochAt(now) - 1).Evaluate.Std()
		epoch := q.EpochAt(now.Add(-evaluate)) - 1
		next = link.Earliest(next, q.End(epoch+1).Add(evaluate))
		last, seen := c.started[q.ID]
		if _, runs := entry.At(epoch); runs && (!seen || last != epoch) {
			alarm := c.env.Clock.Alarm()
			c.group.GoWith(alarm, func(ctx context.Context) {
				if e := c.runJob(ctx, alarm, entry, epoch); e != nil {
					c.deliver(ctx, alarm, e, false)
				}
			})
		}
		started[q.ID] = epoch
	}
	c.started = started
	c.reporter.keep(started)
	return next
}

// runJob answers one epoch, and returns the recorded outbox entry if there is
// anything to send.
func (c *Client) runJob(ctx context.Context, alarm roles.Alarm, entry queryset.Entry, epoch query.Epoch) *outbox.Entry {
	if handled, err := c.state.Handled(entry.Query.ID, epoch); handled && err == nil {
		return nil
	}
	report := EpochReport{Start: entry.Query.Start(epoch)}
	j, err := c.admit(entry, epoch)
	// A client that has just started hears of a query from one proxy before the others.
	lastStart := j.at(j.plan.Deadlines.SendUntil.Std()).Add(-j.gap())
	for (errors.Is(err, errUnconfirmed) || errors.Is(err, errNoPair)) && c.env.Clock.Now().Before(lastStart) &&
		alarm.Wait(ctx, c.env.Clock.Now().Add(j.gap()/32)) == nil {
		j, err = c.admit(entry, epoch)
	}
	var e *outbox.Entry
	if err == nil {
		e, err = c.answer(ctx, alarm, j, &report)
	}
	if err != nil {
		report.Skipped = err.Error()
	}
	if ctx.Err() == nil {
		c.reporter.answered(c.env.Log, entry.Query, report)
	}
	if err != nil || len(e.Slots) == 0 {
		return nil
	}
	return e
}
