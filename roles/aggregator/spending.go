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
	"privapprox/protocol/scheme"
)

// dailyCap works out what the queries ask of a device's daily cap in one unit.
// Every amount here is in that unit, and a cost in another is never added to it.
type dailyCap struct {
	*common
	unit scheme.Unit
}

// capOf returns the cap that a plan's answers count against.
func (c *common) capOf(p *plan.Signed) dailyCap { return dailyCap{c, p.Scheme.Cost().Unit} }

func (d dailyCap) covers(p *plan.Signed) bool { return p.Scheme.Cost().Unit == d.unit }

// capTerms is a cap as people know it.
type capTerms struct {
	epsilon float64
	// These are phrases: the queries that it covers, who sets it, how to raise it, and how to need less of it.
	queries, source, raise, lower string
}

func (d dailyCap) terms() capTerms {
	if d.unit == scheme.Rho {
		return capTerms{
			d.config.MaxSummedEpsilonPerDay, "summed queries", "max_summed_epsilon_per_day",
			"in the aggregator's config.toml", "a lower epsilon_per_day",
		}
	}
	return capTerms{
		d.env.Directory.History().Latest().Policy.MaxEpsilonPerDay, "queries", "the fleet's suggested policy",
		`by "privapprox fleet set --max-epsilon-per-day"`, "a longer every or a lower epsilon",
	}
}

func (d dailyCap) limit() float64 { return d.unit.Amount(d.terms().epsilon) }

// chargedRate is the part of the epochs for which a plan needs room. A budget in ρ is for all of them.
func chargedRate(p *plan.Signed) float64 {
	if p.Scheme.Cost().Unit == scheme.Rho {
		return 1
	}
	return slices.Max(p.S).Float()
}

// epsilonOf returns the local ε of one answer, which is 0 if its cost is in another unit.
func epsilonOf(p *plan.Signed) float64 {
	if cost := p.Scheme.Cost(); cost.Unit == scheme.LocalEpsilon {
		return cost.Amount
	}
	return 0
}

// day is how long a device's ledger counts a charge.
const day = 24 * time.Hour

// demand is what a query has asked of each device lately, and will go on to ask.
type demand struct {
	id        query.ID
	query     *query.Query
	evaluate  time.Duration // from an epoch's end to its charge, at the earliest
	sendUntil time.Duration // and at the latest
	stretches []stretch     // oldest first
}

// stretch is the epochs of one revision.
type stretch struct {
	from, until query.Epoch
	cost, s     float64
}

// endless is beyond any epoch, with room to add to it.
const endless = query.Epoch(math.MaxInt64 / 2)

// demandOf leaves out the epochs before since.
func demandOf(q *query.Query, plans []*plan.Signed, since query.Epoch) demand {
	latest := plans[len(plans)-1]
	b := demand{id: latest.Query, query: q, evaluate: latest.Deadlines.Evaluate.Std(), sendUntil: latest.Deadlines.SendUntil.Std()}
	until := cmp.Or(latest.Until, endless)
	for _, p := range slices.Backward(plans) {
		if until <= since {
			break
		}
		if from := max(p.From, since); from < until {
			b.stretches = append(b.stretches, stretch{from, until, p.Scheme.Cost().Amount, chargedRate(p)})
			until = from
		}
	}
	slices.Reverse(b.stretches)
	return b
}

// demands has those of all queries, ended ones too, with a charge that has not
// aged out by a time, apart from one if it is not nil.
func (d dailyCap) demands(apart *liveQuery, at time.Time) (demands []demand) {
	for _, l := range d.queries.all() {
		if l == apart || !d.covers(l.snapshot().entry.Latest()) {
			continue
		}
		if b := d.recentDemand(l, at); len(b.stretches) > 0 {
			demands = append(demands, b)
		}
	}
	return demands
}

func (d dailyCap) recentDemand(l *liveQuery, at time.Time) demand {
	entry := l.snapshot().entry
	aged := at.Add(-day - entry.Latest().Deadlines.SendUntil.Std())
	return demandOf(entry.Query.Query, entry.Plans, entry.Query.EpochAt(aged))
}

var errAnswered = errors.New("the epoch may have been answered")

// waiveUnanswered takes off a demand's first epochs if every proxy sealed them
// empty, as when the devices refused the query. One that cannot be read stays.
func (d dailyCap) waiveUnanswered(b *demand) {
	from := b.stretches[0].from
	_ = d.store.Epochs(b.id, from, d.queries.byID(b.id).snapshot().next, func(e *estimate.Epoch) error {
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

// delayed returns the demand as if its query had started some epochs later.
func (b demand) delayed(epochs query.Epoch) demand {
	b.stretches = slices.Clone(b.stretches)
	for i := range b.stretches {
		b.stretches[i].from += epochs
		b.stretches[i].until += epochs
	}
	return b
}

// revised returns the demand as if its rate were s from an epoch on.
func (b demand) revised(from query.Epoch, s float64) demand {
	if len(b.stretches) == 0 {
		return b
	}
	last := b.stretches[len(b.stretches)-1]
	b.stretches = slices.Clone(b.stretches)
	for i := range b.stretches {
		b.stretches[i].until = min(b.stretches[i].until, from)
	}
	b.stretches = append(b.stretches, stretch{from, last.until, last.cost, s})
	return b
}

// due returns when devices are charged for an epoch.
func (b demand) due(e query.Epoch) time.Time { return b.query.End(e).Add(b.evaluate) }

// between bounds the charges of any 24 hours after from and up to to.
func (b demand) between(from, to time.Time) (c charges) {
	first, until := b.query.EpochAt(from.Add(-b.sendUntil)), b.query.EpochAt(to.Add(-b.evaluate))
	var highest float64
	for _, s := range b.stretches {
		if n := int64(min(s.until, until) - max(s.from, first)); n > 0 {
			c = c.plus(charges{n, float64(n) * s.s, s.cost})
			highest = max(highest, s.s)
		}
	}
	c.epochs = min(c.epochs, b.query.DailyEpochs())
	c.mean = min(c.mean, float64(c.epochs)*highest)
	return c
}

// charges are some epochs in each of which a device may be sampled.
type charges struct {
	epochs int64
	mean   float64 // of the number that it answers
	each   float64 // the highest cost of an answer
}

func (c charges) plus(d charges) charges {
	return charges{c.epochs + d.epochs, c.mean + d.mean, max(c.each, d.each)}
}

// room returns what they need. Unequal rates have a thinner upper
// tail than their mean would have in every epoch, so the mean stands for them.
func (c charges) room() float64 {
	return c.each * float64(plan.AnswersAllowed(c.epochs, c.mean/float64(max(c.epochs, 1))))
}

// needed bounds the room that demands need in any 24 hours that end between from and to.
func needed(demands []demand, from, to time.Time) float64 {
	var certain, apart float64
	var pooled charges
	for _, b := range demands {
		if c := b.between(from.Add(-day), to); c.mean == float64(c.epochs) {
			certain += c.room()
		} else {
			apart += c.room()
			pooled = pooled.plus(c)
		}
	}
	// Pooled, a sampled query and its replacement need the headroom only once.
	return certain + min(apart, pooled.room())
}

// shortOverCap reports whether the daily cap may be why an epoch lacks answers:
// devices had no room for all that they were asked, and a recent epoch at the
// same rates had more answers than sampling explains. Admission rules out the
// first, unless the cap was lowered since or an earlier release admitted the queries.
func (d dailyCap) shortOverCap(l *liveQuery, closed *estimate.Epoch) bool {
	entry := l.snapshot().entry
	due := entry.Query.End(closed.Epoch).Add(entry.Deadlines(closed.Epoch).Evaluate.Std())
	if needed(d.demands(nil, due), due, due) <= d.limit() {
		return false
	}
	var most float64
	err := d.store.Epochs(l.id, closed.Epoch-plan.Memory, closed.Epoch, func(e *estimate.Epoch) error {
		if slices.Equal(e.S, closed.S) {
			most = max(most, float64(e.Answers))
		}
		return nil
	})
	deviation := math.Sqrt(most * (1 - slices.Min(closed.S).Float()))
	return err != nil || float64(closed.Answers) < most-6*deviation
}

// staysUnder reports whether demands keep to a daily cap throughout the day after
// start, in which old charges age out as new ones come. It halves the spans in
// doubt, down to one so short that a charge may as well count for that much longer.
func staysUnder(limit float64, demands []demand, start time.Time) bool {
	var within func(from, to time.Time) bool
	within = func(from, to time.Time) bool {
		if needed(demands, from, to) <= limit {
			return true
		}
		middle := from.Add(to.Sub(from) / 2)
		return to.Sub(from) > time.Minute && within(from, middle) && within(middle, to)
	}
	return within(start, start.Add(day))
}
