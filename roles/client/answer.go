package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/roles/client/internal/parcel"
	"privapprox/roles/client/readings"
	"privapprox/roles/internal/board"
)

// runJob answers one epoch, and returns the recorded parcel if there is
// anything to send.
func (c *Client) runJob(ctx context.Context, entry board.Entry, epoch query.Epoch) *parcel.Parcel {
	if handled, err := c.state.Handled(entry.Query.ID, epoch); handled && err == nil {
		return nil
	}
	report := EpochReport{Start: entry.Query.Start(epoch)}
	j, err := c.admit(entry, epoch)
	var p *parcel.Parcel
	if err == nil {
		p, err = c.answer(ctx, j, mechanism.NewRandom(), &report)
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
func (c *Client) answer(ctx context.Context, j job, random *mechanism.Random, report *EpochReport) (*parcel.Parcel, error) {
	p, allowance, err := c.newParcel(j, random)
	if err != nil {
		return nil, err
	}
	limited, cancel := context.WithTimeout(ctx, allowance)
	defer cancel()

	sampled, err := c.sample(limited, j, random)
	if err != nil {
		return nil, err
	}
	charge, slots := c.state.Reserve(sampled.slots, j.plan.Randomizer.MicroEpsilon(), microCap(j.policy.MaxEpsilonPerDay))
	devices := sampled.only(slots)
	report.Answers, report.OverCap = len(slots), len(sampled.slots)-len(slots)

	// A failed query yields "no value": staying silent would tell a proxy about the data.
	truths := c.evaluate(limited, j, devices.ids, random, report)
	var answer mechanism.Answer
	for i, slot := range devices.slots {
		j.plan.Randomizer.Randomize(&answer, truths[i], random)
		p.Add(slot, &answer, devices.strata[i], random)
	}
	p.Route(c.usable(p), random)

	// A shutdown cuts the SQL short; the next start may still answer properly.
	if err = ctx.Err(); err == nil {
		err = c.state.Record(j.query, charge, p)
	}
	if err != nil {
		c.state.Release(charge)
		report.Answers = 0
		return nil, fmt.Errorf("cannot record the answers, so none is sent: %w", err)
	}
	return p, nil
}

// newParcel draws the time of sending, and returns how long the SQL may take.
// A job that starts late, say after a reboot, gets as long as any other.
func (c *Client) newParcel(j job, random *mechanism.Random) (*parcel.Parcel, time.Duration, error) {
	deadlines := j.plan.Deadlines
	gap := (deadlines.SendFrom - deadlines.Evaluate).Std()
	from, until := c.env.Clock.Now().Add(gap), j.at(deadlines.SendUntil.Std())
	if from.After(until) {
		return nil, 0, errTooLate
	}
	milliseconds := random.IntN(int(until.Sub(from).Milliseconds()) + 1)
	p := &parcel.Parcel{Label: parcel.Label{
		Header:    share.Header{Query: j.query.ID, Epoch: j.epoch, Revision: j.plan.Revision},
		Shares:    j.shares,
		ShareSize: share.Size(j.plan.Randomizer),
		Proxies:   j.proxies,
		SendAt:    from.Add(time.Duration(milliseconds) * time.Millisecond),
		SealAt:    j.at(deadlines.Seal.Std()),
	}}
	// The last quarter is for randomizing and recording, so that SQL which uses
	// all its time does not make the shares late.
	return p, gap * 3 / 4, nil
}

var errTooLate = errors.New("the time for sending had passed when the client came to this epoch")

// devices lists some of the roster's members, in order of slot.
type devices struct {
	slots  []uint32
	ids    []string
	strata []int
}

func (d *devices) add(slot uint32, id string, stratum int) {
	d.slots, d.ids, d.strata = append(d.slots, slot), append(d.ids, id), append(d.strata, stratum)
}

// only returns those with the given slots, which are in order too.
func (d devices) only(slots []uint32) devices {
	if len(slots) == len(d.slots) {
		return d
	}
	var kept devices
	for i, slot := range d.slots {
		if n := len(kept.slots); n < len(slots) && slots[n] == slot {
			kept.add(slot, d.ids[i], d.strata[i])
		}
	}
	return kept
}

// sample tosses each device's coin, with the rate of its stratum.
func (c *Client) sample(ctx context.Context, j job, random *mechanism.Random) (sampled devices, err error) {
	members, err := c.roster.members(ctx, j.policy, j.query.Start(j.epoch))
	if err != nil {
		return sampled, fmt.Errorf("cannot keep the roster: %w", err)
	}
	stratumOf := func(string) int { return 0 }
	if strata := j.query.Strata; strata != nil {
		// With the table unreadable the devices still answer, under the configured label.
		labels, _ := c.source.Labels(ctx, strata.By)
		stratumOf = func(id string) int {
			label, ok := labels[id]
			if !ok {
				label = c.config.Labels[strata.By]
			}
			return j.query.Stratum(label)
		}
	}
	for _, m := range members {
		if stratum := stratumOf(m.id); random.Chance(j.plan.S[stratum]) {
			sampled.add(m.slot, m.id, stratum)
		}
	}
	return sampled, nil
}

// evaluate returns each device's true answer. It takes them in random order,
// so that running out of time does not always hit the same ones.
func (c *Client) evaluate(ctx context.Context, j job, ids []string, random *mechanism.Random, report *EpochReport) []mechanism.Truth {
	if len(ids) == 0 {
		return nil
	}
	order, shuffled := make([]int, len(ids)), make([]string, len(ids))
	for i := range order {
		order[i] = i
	}
	random.Shuffle(len(order), func(a, b int) { order[a], order[b] = order[b], order[a] })
	for i, device := range order {
		shuffled[i] = ids[device]
	}
	outcome := c.source.Evaluate(ctx, j.query.Query, j.epoch, j.policy.scope(c.env.Clock.Now()), shuffled)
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
