package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"privapprox/protocol/fleet"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/roles/internal/link"
	"privapprox/roles/internal/queryset"
)

// job is one epoch of one query, admitted for an answer.
type job struct {
	query   *query.Signed
	plan    *plan.Signed
	epoch   query.Epoch
	policy  Policy
	shares  int
	pauses  int // made before the job began
	proxies []fleet.Member
	// allowance is the processor time of each device's SQL.
	allowance time.Duration
}

func (j job) at(offset time.Duration) time.Time { return j.query.End(j.epoch).Add(offset) }

// startDueJobs starts a job for each query whose latest epoch has just become
// due, and returns when the next one will be.
func (c *Client) startDueJobs(context.Context) time.Time {
	now := c.env.Clock.Now()
	next := now.Add(time.Hour)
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
				if p := c.runJob(ctx, alarm, entry, epoch); p != nil {
					c.deliver(ctx, alarm, p, false)
				}
			})
		}
		started[q.ID] = epoch
	}
	c.started = started
	c.journal.keep(started)
	return next
}

// admit decides whether the client answers an epoch of a query. Nothing that
// it looks at depends on a reading.
func (c *Client) admit(entry queryset.Entry, epoch query.Epoch) (job, error) {
	j := job{query: entry.Query, epoch: epoch, plan: entry.Latest()}
	if inForce, ok := entry.At(epoch); ok {
		j.plan = inForce
	}
	pauses, err := readPauses(c.env.Dir)
	if err != nil {
		return j, err
	}
	j.pauses = len(pauses.Spans)
	if j.policy, err = ReadPolicy(c.env.Dir); err != nil {
		return j, err
	}
	if err := errors.Join(j.policy.permitsAnalyst(j.query.Analyst), j.policy.permitsPlan(j.query.Query, j.plan.Randomizer, j.plan.Deadlines)); err != nil {
		return j, fmt.Errorf("refused by the policy: %w", err)
	}
	if c.config.Truths == nil {
		if j.allowance, err = c.allowance(j); err != nil {
			return j, err
		}
	}
	history, certificate, start := c.env.Directory.History(), c.certificate.get(), j.query.Start(epoch)
	manifest, known := history.At(start)
	switch {
	case history.Revoked(certificate.Client):
		return j, errors.New("the fleet's owner has revoked this client")
	case !known || start.Before(certificate.ValidFrom):
		return j, errBeforeJoining
	case !certificate.Covers(start):
		return j, fmt.Errorf("the certificate expired on %s; the fleet's owner can renew it", certificate.Expires.Format(time.DateOnly))
	}
	j.shares, j.proxies = manifest.Shares, j.policy.trusted(manifest.Proxies, certificate.Cell)
	if operators := fleet.Operators(j.proxies); operators < j.shares {
		return j, fmt.Errorf("an answer needs proxies of %d operators, but the manifest and the policy's proxies leave %d", j.shares, operators)
	}
	if err := pauses.permit(start.Add(-j.query.Lookback.Std()), j.query.End(epoch)); err != nil {
		return j, err
	}
	// Otherwise one proxy could replay a stopped query, and use up the day's ε.
	if fleet.Operators(c.follower.Listing(j.query.ID)) < j.shares {
		return j, errUnconfirmed
	}
	return j, nil
}

// passes reports whether a reason not to answer is no refusal of the query.
func passes(err error) bool {
	return slices.Contains([]error{errBeforeJoining, errUnconfirmed, errPaused, errPausedRows}, err)
}

var (
	errBeforeJoining = errors.New("the epoch began before this client was invited; it answers from the next")
	errUnconfirmed   = errors.New("too few operators' proxies have confirmed that the query is running")
)
