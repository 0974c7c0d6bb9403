package plan

import (
	"math"
	"slices"

	"privapprox/protocol"
	"privapprox/protocol/internal/search"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
)

// Limit names what settled a proposal's sampling rate.
type Limit string

// The limits. Those named after a key of the budget are that key.
const (
	LimitByHand    Limit = "by_hand"
	LimitEveryone  Limit = "every_device"
	LimitError     Limit = "error"
	LimitMinBatch  Limit = "min_batch"
	LimitEpsilonZK Limit = "epsilon_zk"
	LimitAnswers   Limit = "answers"
	LimitBytes     Limit = "bytes"
	LimitLatency   Limit = "latency"
	LimitDaily     Limit = "epsilon_per_day"
	// LimitVerification is the time that proxies have to verify a summed query's reports.
	LimitVerification Limit = "verification"
)

// Proposal is the planner's choice for a query on a fleet, with what it expects
// of it. The expectations are zero if the fleet's size is unknown.
type Proposal struct {
	Mechanism  mechanism.Params
	Scheme     scheme.Scheme
	Randomizer *mechanism.Mechanism // the Scheme's, if that is local
	S          []mechanism.Prob
	Deadlines  Deadlines
	Limit      Limit
	// Grid is the points over the query's range, if it has one.
	Grid int

	// Answers and Bytes are per epoch, from all clients.
	Answers, Bytes float64
	// FractionError is the half-width of the widest bucket's fraction in a window, and 0 for a range.
	FractionError float64
	// Error is what budget.error is a target for: for a range the half-width of the
	// mean, in the query's unit, and else FractionError. Both are of all groups together.
	Error float64
	// TotalError is the half-width of a range's total. QuantileErrors has one for
	// each quantile, if the values are spread evenly. Only Propose sets them, and Groups.
	TotalError     float64
	QuantileErrors []float64
	// Groups starts with one of equal groups, and goes on to smaller ones.
	Groups []GroupError
	// SmallestGroup is how many answers have the same stratum and choice of proxies.
	SmallestGroup int64
	// ClearsMinBatch says that every epoch should, and StrataClear every stratum.
	ClearsMinBatch, StrataClear bool

	fleet Fleet
	// typicalError is Error, or that of one of equal groups.
	typicalError float64
}

// Propose turns a checked query's budget into a mechanism and sampling rates.
//
// Ceilings always hold. Without an error target the plan is the most accurate
// under them. With one, it samples as few devices as meet the target, whatever
// the distribution, and safely clear the minimum batch. A budget that cannot be
// met gives an error that matches protocol.ErrInvalid and says what would help.
func Propose(q *query.Query, f Fleet) (*Proposal, error) {
	m, err := newModel(q, f)
	var p *Proposal
	if err == nil {
		p, err = m.solve(q.Budget.Error)
	}
	if err == nil {
		err = m.refusal(q, p)
	}
	if err != nil {
		return nil, protocol.Invalidf("cannot plan query %q: %w", q.Name, err)
	}
	m.expectFigures(p)
	return p, nil
}

// lowestRate keeps a rate, and so a weight 1/s, well inside what 32 bits resolve.
const lowestRate = 1e-6

// solve returns the best proposal within the ceilings, even if it misses the
// target; 0 is no target.
func (m *model) solve(target float64) (*Proposal, error) {
	if ratesByHand(m.query) {
		return m.proposal(floats(highestRates(m.query)), LimitByHand)
	}
	top, limit := m.highestUsefulRate()
	// All strata have one base rate, and the small ones are raised above it.
	floors := make([]float64, len(m.Devices))
	for stratum, n := range m.Devices {
		floors[stratum] = min(m.batchRate(n), top)
	}
	at := func(base float64) []float64 {
		rates := make([]float64, len(floors))
		for stratum, floor := range floors {
			rates[stratum] = max(base, floor)
		}
		return rates
	}
	bottom := lowestRate
	if m.exceeded(at(lowestRate), ceilingSigmas) != "" {
		// The floors would break a ceiling, so drop them. The epoch as a whole still needs its batch.
		clear(floors)
		bottom = m.batchRate(m.devices)
	}
	if ceiling := m.exceeded(at(top), ceilingSigmas); ceiling != "" {
		top = search.Boundary(lowestRate, top, func(base float64) bool { return m.exceeded(at(base), ceilingSigmas) == "" })
		limit = ceiling
	}
	meets := func(base float64) bool { return m.errorAt(at(base)) <= target }
	switch {
	case m.devices == 0 || target == 0 || !meets(top) || top < m.batchRate(m.devices):
		return m.proposal(at(top), limit)
	case meets(bottom):
		return m.proposal(at(bottom), LimitMinBatch)
	}
	return m.proposal(at(search.Boundary(top, bottom, meets)), LimitError)
}

// highestUsefulRate is 1, except that under epsilon_zk more sampling is paid
// for with more noise, until the error grows again.
func (m *model) highestUsefulRate() (float64, Limit) {
	top := 1.0
	limit := LimitEveryone
	if edge := m.schemes.RateLimit; edge != 0 {
		limit = LimitEpsilonZK
		errorAt := func(s float64) float64 { return m.errorAt(slices.Repeat([]float64{s}, len(m.Devices))) }
		top = search.Minimize(lowestRate, edge, errorAt)
		if m.devices > 0 {
			top = max(top, min(m.batchRate(m.devices), 0.9*edge))
		}
	}
	if m.MaxRate < top {
		return max(m.MaxRate, lowestRate), LimitDaily
	}
	return top, limit
}

func (m *model) errorAt(rates []float64) float64 {
	rates = floats(probs(rates))
	chosen, err := m.schemes.At(slices.Max(rates))
	if err != nil {
		return math.Inf(1)
	}
	return m.errorOf(rates, chosen)
}

// proposal computes everything from the rates as a plan carries them.
func (m *model) proposal(rates []float64, limit Limit) (*Proposal, error) {
	p := &Proposal{S: probs(rates), Deadlines: deadlinesOf(m.query), Limit: limit, Grid: m.query.Grid, fleet: m.Fleet}
	rates = floats(p.S)
	var err error
	if p.Scheme, err = m.schemes.At(slices.Max(rates)); err != nil {
		return nil, err
	}
	p.Randomizer = scheme.RandomizerOf(p.Scheme)
	p.Mechanism = p.Scheme.Params()
	if m.devices == 0 {
		return p, nil
	}
	answers, deviation := m.answers(rates)
	p.Answers = answers
	p.Bytes = m.bytes(answers)
	p.Error = m.errorOf(rates, p.Scheme)
	if m.query.Range == nil {
		p.FractionError = p.Error
	}
	p.ClearsMinBatch = answers-batchSigmas*deviation*math.Sqrt(m.leastBatches()) >= 0.999*m.leastAnswers()
	p.StrataClear = true
	smallest := answers
	for stratum, n := range m.Devices {
		if n > 0 {
			smallest = min(smallest, n*rates[stratum])
			p.StrataClear = p.StrataClear && n >= float64(m.MinBatch) && rates[stratum] >= 0.999*m.batchRate(n)
		}
	}
	for i := range m.Shares { // divides by the choices of k among P
		smallest *= float64(i+1) / float64(m.Proxies-i)
	}
	p.SmallestGroup = int64(smallest)
	return p, nil
}
