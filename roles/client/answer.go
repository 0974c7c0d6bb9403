package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/roles"
	"privapprox/roles/client/internal/parcel"
	"privapprox/roles/client/readings"
	"privapprox/roles/internal/queryset"
)

// runJob answers one epoch, and returns the recorded parcel if there is
// anything to send.
func (c *Client) runJob(ctx context.Context, alarm roles.Alarm, entry queryset.Entry, epoch query.Epoch) *parcel.Parcel {
	if handled, err := c.state.Handled(entry.Query.ID, epoch); handled && err == nil {
		return nil
	}
	report := EpochReport{Start: entry.Query.Start(epoch)}
	j, err := c.admit(entry, epoch)
	// A client that has just started hears of a query from one proxy before the others.
	for errors.Is(err, errUnconfirmed) && c.env.Clock.Now().Add(j.gap()).Before(j.at(j.plan.Deadlines.SendUntil.Std())) &&
		alarm.Wait(ctx, c.env.Clock.Now().Add(j.gap()/32)) == nil {
		j, err = c.admit(entry, epoch)
	}
	var p *parcel.Parcel
	if err == nil {
		p, err = c.answer(ctx, alarm, j, &report)
	}
	if err != nil {
		report.Skipped = err.Error()
	}
	if ctx.Err() == nil {
		c.journal.answered(c.env.Log, entry.Query, report)
	}
	if err != nil || len(p.Slots) == 0 {
		return nil
	}
	return p
}

// answer is a device's epoch, for every device of the client at once. All that
// a proxy can observe (who answers, when, and in how many bytes) is settled
// before the SQL runs.
func (c *Client) answer(ctx context.Context, alarm roles.Alarm, j job, report *EpochReport) (*parcel.Parcel, error) {
	random, cutoff := mechanism.NewRandom(), c.env.Clock.Running()+j.sqlTime()
	p, err := c.newParcel(j, random)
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
	charge, slots := c.reserve(j, sampled.slots, cutoff, report)
	devices := sampled.only(slots)

	// A failed query yields "no value": staying silent would tell a proxy about the data.
	truths := c.evaluate(limited, j, devices.ids, random, report)
	// Any answer of a gateway that ran out of time would tell of the others' rows, and
	// "no value" would pass for a count. It sends the same bytes, and none of them counts.
	void := c.source.Gateway && report.Unreached > 0
	if void {
		clear(truths)
	}
	// Fast SQL waits as long as slow SQL, so what follows cannot be timed to tell them apart.
	for ctx.Err() == nil && c.env.Clock.Running() < cutoff {
		_ = alarm.Wait(ctx, c.env.Clock.Now().Add(cutoff-c.env.Clock.Running()))
	}
	var answer mechanism.Answer
	p.Grow(len(slots))
	for i, slot := range devices.slots {
		j.plan.Randomizer.Randomize(&answer, truths[i], random)
		p.Add(slot, &answer, devices.strata[i], random)
	}
	if void {
		p.Void()
	}
	p.Route(c.usable(p), random)

	// A shutdown cuts the SQL short; the next start may still answer properly.
	if err = cmp.Or(ctx.Err(), c.unpausedSince(j.pauses)); err == nil {
		err = c.state.Record(j.query, charge, p)
	}
	if err != nil {
		c.state.Release(charge)
		report.Answers = 0
		return nil, fmt.Errorf("cannot record the answers, so none is sent: %w", err)
	}
	return p, nil
}

// gap is the time from the start of a job to its first chance to send. A job
// that starts late, say after a reboot, gets as long as any other.
func (j job) gap() time.Duration {
	return (j.plan.Deadlines.SendFrom - j.plan.Deadlines.Evaluate).Std()
}

func (j job) sqlTime() time.Duration { return sqlTime(j.plan.Deadlines) }

// newParcel draws the time of sending.
func (c *Client) newParcel(j job, random *mechanism.Random) (*parcel.Parcel, error) {
	deadlines := j.plan.Deadlines
	from, until := c.env.Clock.Now().Add(j.gap()), j.at(deadlines.SendUntil.Std())
	if from.After(until) {
		return nil, errTooLate
	}
	milliseconds := random.IntN(int(until.Sub(from).Milliseconds()) + 1)
	return &parcel.Parcel{Label: parcel.Label{
		Header:    share.Header{Query: j.query.ID, Epoch: j.epoch, Revision: j.plan.Revision},
		Shares:    j.shares,
		ShareSize: share.Size(j.plan.Randomizer),
		Proxies:   j.proxies,
		SendAt:    from.Add(time.Duration(milliseconds) * time.Millisecond),
		SealAt:    j.at(deadlines.Seal.Std()),
		Pauses:    j.pauses,
	}}, nil
}

var errTooLate = errors.New("the time for sending had passed when the client came to this epoch")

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
	order, shuffled := make([]int, len(ids)), make([]string, len(ids))
	for i := range order {
		order[i] = i
	}
	random.Shuffle(len(order), func(a, b int) { order[a], order[b] = order[b], order[a] })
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

func (r *EpochReport) describe(outcome readings.Outcome) {
	r.SQLFailed, r.SQLTimedOut, r.Unreached = outcome.Failed, outcome.TimedOut, outcome.Unreached
	if outcome.Err != nil {
		r.SourceProblem = outcome.Err.Error()
	}
}
