package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/protocol/summed"
	"privapprox/roles"
	"privapprox/roles/client/internal/outbox"
	"privapprox/roles/internal/queryset"
)

// job is one epoch of one query, admitted for an answer.
type job struct {
	query   *query.Signed
	plan    *plan.Signed
	epoch   query.Epoch
	kind    kind
	policy  Policy
	shares  int
	pauses  int // made before the job began
	proxies []fleet.Member
	pair    summed.Allowed // of a summed query
	// allowance is the processor time of each device's SQL.
	allowance time.Duration
}

func (j job) at(offset time.Duration) time.Time { return j.query.End(j.epoch).Add(offset) }

// gap is the time from the start of a job to its first chance to send. A job
// that starts late, say after a reboot, gets as long as any other.
func (j job) gap() time.Duration {
	return (j.plan.Deadlines.SendFrom - j.plan.Deadlines.Evaluate).Std()
}

func (j job) sqlTime() time.Duration { return sqlTime(j.plan.Deadlines) }

var (
	errBeforeJoining = errors.New("the epoch began before this client was invited; it answers from the next")
	errUnconfirmed   = errors.New("too few operators' proxies have confirmed that the query is running")
	errTooLate       = errors.New("the time for sending had passed when the client came to this epoch")
)

// admit decides whether the client answers an epoch of a query. Nothing that
// it looks at depends on a reading.
func (c *Client) admit(entry queryset.Entry, epoch query.Epoch) (job, error) {
	j := job{query: entry.Query, epoch: epoch, plan: entry.Latest()}
	if inForce, ok := entry.At(epoch); ok {
		j.plan = inForce
	}
	j.kind = kindOf(j.plan.Scheme)
	pauses, err := readPauses(c.env.Dir)
	if err != nil {
		return j, err
	}
	j.pauses = len(pauses.Spans)
	if j.policy, err = ReadPolicy(c.env.Dir); err != nil {
		return j, err
	}
	err = errors.Join(j.policy.permitsAnalyst(j.query.Analyst), j.policy.permitsPlan(j.query.Query, j.kind, j.plan.Deadlines))
	if err != nil {
		return j, fmt.Errorf("refused by the policy: %w", err)
	}
	if c.config.Truths == nil {
		if j.allowance, err = c.allowance(j); err != nil {
			return j, err
		}
	}
	history := c.env.Directory.History()
	certificate := c.certificate.get()
	start := j.query.Start(epoch)
	manifest, known := history.At(start)
	switch {
	case history.Revoked(certificate.Client):
		return j, errors.New("the fleet's owner has revoked this client")
	case !known || start.Before(certificate.ValidFrom):
		return j, errBeforeJoining
	case !certificate.Covers(start):
		return j, fmt.Errorf("the certificate expired on %s; the fleet's owner can renew it",
			certificate.Expires.Format(time.DateOnly))
	}
	j.shares = manifest.Shares
	if err := j.kind.address(c, &j, manifest); err != nil {
		return j, err
	}
	if err := pauses.permit(start.Add(-j.query.Lookback.Std()), j.query.End(epoch)); err != nil {
		return j, err
	}
	// k operators must list the query, or one proxy could replay a stopped one and use up the day's ε.
	if fleet.Operators(c.follower.Listing(j.query.ID)) < j.shares {
		return j, errUnconfirmed
	}
	return j, nil
}

// answer samples, charges, evaluates, encodes, routes and records one epoch, for all the
// client's devices. All that a proxy can observe (who answers, when, and in how many
// bytes) is settled before the SQL runs.
func (c *Client) answer(ctx context.Context, alarm roles.Alarm, j job, report *EpochReport) (*outbox.Entry, error) {
	random := mechanism.NewRandom()
	cutoff := c.env.Clock.Running() + j.sqlTime()
	e, err := c.newEntry(j, random)
	if err != nil {
		return nil, err
	}
	limited, cancel := until(ctx, c.env.Clock, cutoff)
	defer cancel()

	brief, stop := until(limited, c.env.Clock, cutoff-j.sqlTime()/2)
	sampled, err := c.sample(brief, j, random)
	stop()
	if err != nil {
		return nil, err
	}
	// The ledger relies on nothing being recorded before the cutoff.
	cost := j.plan.Scheme.Cost()
	paid := c.state.Reserve(sampled.slots, cost.Unit, cost.Charge, j.kind.caps(j.policy), cutoff-c.env.Clock.Running())
	report.charged(paid)
	devices := sampled.only(paid.Slots)
	e.Slots = devices.slots

	// A failed query yields "no value": staying silent would tell a proxy about the data.
	truths := c.evaluate(limited, j, devices.ids, random, report)
	// A gateway that ran out of time voids every answer, and sends as many bytes as ever.
	// Whom it reached depends on other devices' rows, and "no value" would pass for a count.
	void := c.source.Gateway && report.Unreached > 0
	if void {
		clear(truths)
	}
	// Fast SQL waits as long as slow SQL, so what follows cannot be timed to tell them apart.
	for ctx.Err() == nil && c.env.Clock.Running() < cutoff {
		_ = alarm.Wait(ctx, c.env.Clock.Now().Add(cutoff-c.env.Clock.Running()))
	}
	err = j.kind.encode(j, e, devices, truths, random)
	if err == nil && void {
		j.kind.void(e)
	}
	j.kind.route(e, c.connected(e), random)

	// A shutdown cuts the SQL short; the next start may still answer properly.
	if err = cmp.Or(err, ctx.Err(), c.unpausedSince(j.pauses)); err == nil {
		err = c.state.Record(j.query, paid.Charge, e)
	}
	if err != nil {
		c.state.Release(paid.Charge)
		report.Answers = 0
		return nil, fmt.Errorf("cannot record the answers, so none is sent: %w", err)
	}
	return e, nil
}

// newEntry returns an empty outbox entry, with a random time of sending.
func (c *Client) newEntry(j job, random *mechanism.Random) (*outbox.Entry, error) {
	deadlines := j.plan.Deadlines
	from, until := c.env.Clock.Now().Add(j.gap()), j.at(deadlines.SendUntil.Std())
	if from.After(until) {
		return nil, errTooLate
	}
	milliseconds := random.IntN(int(until.Sub(from).Milliseconds()) + 1)
	return &outbox.Entry{Label: outbox.Label{
		Header:  share.Header{Query: j.query.ID, Epoch: j.epoch, Revision: j.plan.Revision},
		Shares:  j.shares,
		Proxies: j.proxies,
		SendAt:  from.Add(time.Duration(milliseconds) * time.Millisecond),
		SealAt:  j.at(deadlines.Seal.Std()),
		Pauses:  j.pauses,
	}}, nil
}

// sample tosses each device's coin, with the rate of its stratum. If the database
// cannot be read before ctx ends, it goes by the devices and labels already known.
func (c *Client) sample(ctx context.Context, j job, random *mechanism.Random) (sampled devices, err error) {
	stratumOf := func(string) int { return 0 }
	if strata := j.query.Strata; strata != nil {
		labels := c.labels.read(ctx, c.source, strata.By)
		stratumOf = func(id string) int {
			label, ok := labels[id]
			if !ok {
				label = c.config.Labels[strata.By]
			}
			return j.query.Stratum(label)
		}
	}
	// Rows can arrive long after their time, so look at all that the SQL will see.
	members, err := c.roster.members(ctx, j.policy, j.query.Start(j.epoch).Add(-j.query.Lookback.Std()))
	if err != nil {
		return sampled, fmt.Errorf("cannot keep the roster: %w", err)
	}
	expected := int(float64(len(members)) * slices.Max(j.plan.S).Float())
	sampled = devices{make([]uint32, 0, expected), make([]string, 0, expected), make([]int, 0, expected)}
	for _, m := range members {
		if stratum := stratumOf(m.id); random.Chance(j.plan.S[stratum]) {
			sampled.add(m.slot, m.id, stratum)
		}
	}
	return sampled, nil
}

// evaluate returns each device's true answer. It takes them in random order,
// so that no device always runs after the same neighbour.
func (c *Client) evaluate(ctx context.Context, j job, ids []string, random *mechanism.Random, report *EpochReport) []mechanism.Truth {
	if len(ids) == 0 {
		return nil
	}
	if c.config.Truths != nil {
		ctx, cancel := context.WithTimeout(ctx, j.sqlTime())
		defer cancel()
		truths := make([]mechanism.Truth, len(ids))
		copy(truths, c.config.Truths(ctx, j.query.Query, j.epoch, ids))
		return truths
	}
	order := make([]int, len(ids))
	for i := range order {
		order[i] = i
	}
	random.Shuffle(len(order), func(a, b int) { order[a], order[b] = order[b], order[a] })
	shuffled := make([]string, len(ids))
	for i, device := range order {
		shuffled[i] = ids[device]
	}
	scope := j.policy.scope(c.env.Clock.Now())
	scope.TimeLimit = j.allowance
	outcome := c.source.Evaluate(ctx, j.query.Query, j.epoch, scope, shuffled)
	report.describe(outcome)
	truths := make([]mechanism.Truth, len(ids))
	for i, device := range order {
		truths[device] = outcome.Truths[i]
	}
	return truths
}
