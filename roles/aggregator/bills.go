package aggregator

import (
	"cmp"
	"errors"
	"math"
	"slices"
	"time"

	"privapprox/protocol/estimate"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
)

// day is how long a device's ledger counts a charge.
const day = 24 * time.Hour

// bill is what a query has asked of each device lately, and will go on to ask.
type bill struct {
	id        query.ID
	query     *query.Query
	evaluate  time.Duration // from an epoch's end to its charge, at the earliest
	sendUntil time.Duration // and at the latest
	stretches []stretch     // oldest first
}

// stretch is the epochs of one revision.
type stretch struct {
	from, until query.Epoch
	epsilon, s  float64
}

// endless is beyond any epoch, with room to add to it.
const endless = query.Epoch(math.MaxInt64 / 2)

// billOf leaves out the epochs before since.
func billOf(q *query.Query, plans []*plan.Signed, since query.Epoch) bill {
	latest := plans[len(plans)-1]
	b := bill{id: latest.Query, query: q, evaluate: latest.Deadlines.Evaluate.Std(), sendUntil: latest.Deadlines.SendUntil.Std()}
	until := cmp.Or(latest.Until, endless)
	for _, p := range slices.Backward(plans) {
		if until <= since {
			break
		}
		if from := max(p.From, since); from < until {
			b.stretches, until = append(b.stretches, stretch{from, until, p.Randomizer.Epsilon(), slices.Max(p.S).Float()}), from
		}
	}
	slices.Reverse(b.stretches)
	return b
}

// bills has those of all queries, ended ones too, with a charge that has not
// aged out by a time, apart from one if it is not nil.
func (a *Aggregator) bills(apart *liveQuery, at time.Time) (bills []bill) {
	for _, l := range a.all() {
		if b := a.recentBill(l, at); l != apart && len(b.stretches) > 0 {
			bills = append(bills, b)
		}
	}
	return bills
}

func (a *Aggregator) recentBill(l *liveQuery, at time.Time) bill {
	entry := a.snapshot(l).entry
	aged := at.Add(-day - entry.Latest().Deadlines.SendUntil.Std())
	return billOf(entry.Query.Query, entry.Plans, entry.Query.EpochAt(aged))
}

var errAnswered = errors.New("the epoch may have been answered")

// waiveUnanswered takes off a bill's first epochs if every proxy sealed them
// empty, as when the devices refused the query. One that cannot be read stays.
func (a *Aggregator) waiveUnanswered(b *bill) {
	from := b.stretches[0].from
	_ = a.store.Epochs(b.id, from, a.snapshot(a.byID(b.id)).next, func(e *estimate.Epoch) error {
		if e.Epoch != from || e.Degraded || e.Answers+e.Rejected+e.Incomplete > 0 {
			return errAnswered
		}
		from++
		return nil
	})
	for i := range b.stretches {
		b.stretches[i].from = max(b.stretches[i].from, from)
	}
}

// delayed returns the bill as if its query had started some epochs later.
func (b bill) delayed(epochs query.Epoch) bill {
	b.stretches = slices.Clone(b.stretches)
	for i := range b.stretches {
		b.stretches[i].from += epochs
		b.stretches[i].until += epochs
	}
	return b
}

// revised returns the bill as if its rate were s from an epoch on.
func (b bill) revised(from query.Epoch, s float64) bill {
	if len(b.stretches) == 0 {
		return b
	}
	last := b.stretches[len(b.stretches)-1]
	b.stretches = slices.Clone(b.stretches)
	for i := range b.stretches {
		b.stretches[i].until = min(b.stretches[i].until, from)
	}
	b.stretches = append(b.stretches, stretch{from, last.until, last.epsilon, s})
	return b
}

// due returns when devices are charged for an epoch.
func (b bill) due(e query.Epoch) time.Time { return b.query.End(e).Add(b.evaluate) }

// between bounds the charges of any 24 hours after from and up to to.
func (b bill) between(from, to time.Time) (c charges) {
	first, until := b.query.EpochAt(from.Add(-b.sendUntil)), b.query.EpochAt(to.Add(-b.evaluate))
	var highest float64
	for _, s := range b.stretches {
		if n := int64(min(s.until, until) - max(s.from, first)); n > 0 {
			c, highest = c.plus(charges{n, float64(n) * s.s, s.epsilon}), max(highest, s.s)
		}
	}
	c.epochs = min(c.epochs, plan.DailyEpochs(b.query))
	c.mean = min(c.mean, float64(c.epochs)*highest)
	return c
}

// charges are some epochs in each of which a device may be sampled.
type charges struct {
	epochs int64
	mean   float64 // of the number that it answers
	each   float64 // the highest ε of an answer
}

func (c charges) plus(d charges) charges {
	return charges{c.epochs + d.epochs, c.mean + d.mean, max(c.each, d.each)}
}

// epsilon returns the room that they need. Unequal rates have a thinner upper
// tail than their mean would have in every epoch, so the mean stands for them.
func (c charges) epsilon() float64 {
	return c.each * float64(plan.AnswersAllowed(c.epochs, c.mean/float64(max(c.epochs, 1))))
}

// needed bounds the room that bills need in any 24 hours that end between from and to.
func needed(bills []bill, from, to time.Time) float64 {
	var certain, apart float64
	var pooled charges
	for _, b := range bills {
		if c := b.between(from.Add(-day), to); c.mean == float64(c.epochs) {
			certain += c.epsilon()
		} else {
			apart, pooled = apart+c.epsilon(), pooled.plus(c)
		}
	}
	// Pooled, a sampled query and its replacement share one headroom.
	return certain + min(apart, pooled.epsilon())
}

// shortOverCap reports whether the daily cap may be why an epoch lacks answers:
// devices had no room for all that they were asked, and a recent epoch at the
// same rates had more answers than sampling explains. Admission rules out the
// first, unless the cap was lowered since or an earlier release admitted the queries.
func (a *Aggregator) shortOverCap(l *liveQuery, closed *estimate.Epoch) bool {
	entry := a.snapshot(l).entry
	due := entry.Query.End(closed.Epoch).Add(entry.Deadlines(closed.Epoch).Evaluate.Std())
	if needed(a.bills(nil, due), due, due) <= a.env.Directory.History().Latest().Policy.MaxEpsilonPerDay {
		return false
	}
	var most float64
	err := a.store.Epochs(l.id, closed.Epoch-plan.Memory, closed.Epoch, func(e *estimate.Epoch) error {
		if slices.Equal(e.S, closed.S) {
			most = max(most, float64(e.Answers))
		}
		return nil
	})
	deviation := math.Sqrt(most * (1 - slices.Min(closed.S).Float()))
	return err != nil || float64(closed.Answers) < most-6*deviation
}

// staysUnder reports whether bills keep to a daily cap throughout the day after
// start, in which old charges age out as new ones come. It halves the spans in
// doubt, down to one so short that a charge may as well count for that much longer.
func staysUnder(limit float64, bills []bill, start time.Time) bool {
	var within func(from, to time.Time) bool
	within = func(from, to time.Time) bool {
		if needed(bills, from, to) <= limit {
			return true
		}
		middle := from.Add(to.Sub(from) / 2)
		return to.Sub(from) > time.Minute && within(from, middle) && within(middle, to)
	}
	return within(start, start.Add(day))
}
