package plan

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"privapprox/protocol"
	"privapprox/protocol/query"
)

func fasterVerification(q *query.Query) string {
	fewer := "fewer buckets"
	if q.Range != nil {
		fewer = "a smaller grid"
	}
	return fewer + ", more cells, or a longer every (up to 4m) and latency"
}

// refusal says why the best proposal does not meet the budget, if it does not.
// A small fleet, or one of unknown size, is not refused for that alone, since it may grow.
// asked is the query without the planner's grid.
func (m *model) refusal(asked *query.Query, p *Proposal) error {
	b := m.query.Budget
	batch := m.leastAnswers()
	switch ceiling := m.exceeded(floats(p.S), 0); {
	case m.summed() && m.Shares != 2:
		return fmt.Errorf("a summed query needs a fleet that splits answers into 2 shares, not %d; remove its mode", m.Shares)
	case b.Answers != 0 && float64(b.Answers) < batch:
		return fmt.Errorf("budget.answers is %d, but an epoch needs %.0f answers to be published; raise it", b.Answers, batch)
	case b.Bytes != 0 && float64(b.Bytes) < m.bytes(batch):
		return fmt.Errorf("budget.bytes is %s, but the %.0f answers that an epoch needs take %.0f bytes; raise it",
			b.Bytes, batch, m.bytes(batch))
	case m.devices == 0:
		return nil
	case ceiling == LimitVerification || p.Limit == LimitVerification && !p.ClearsMinBatch:
		return fmt.Errorf("proxies can verify about %.0f reports of %d buckets in time, which is too few for this query; "+
			"sample fewer devices, or use %s", m.verifiable(), m.query.Bins(), fasterVerification(m.query))
	case ceiling != "":
		return fmt.Errorf("%.0f answers an epoch would exceed budget.%s; raise it, or sample fewer devices", p.Answers, ceiling)
	case m.crowdsStrata(p) != "":
		return fmt.Errorf("budget.%s leaves too little room for each of %d strata to stay clear of "+
			"the %d answers an epoch that it needs to be counted; %s",
			m.crowdsStrata(p), len(p.S), m.MinBatch, m.roomForBatch(m.crowdsStrata(p)))
	case p.Limit.isCeiling() && !p.ClearsMinBatch:
		return fmt.Errorf("budget.%s leaves room for about %.0f answers an epoch, "+
			"too few to stay clear of the %.0f that one needs to be published; %s",
			p.Limit, p.Answers, batch, m.roomForBatch(p.Limit))
	case b.Error == 0 || m.reaches(p):
		return nil
	}
	reason := fmt.Sprintf("the best within reach on %.0f devices is %s", m.devices, inUnit(asked, roundUp(p.Error)))
	if p.Answers < batch {
		reason += fmt.Sprintf(", and an epoch needs %.0f answers to be published at all", batch)
	}
	if p.Limit == LimitVerification {
		reason += fmt.Sprintf(", since proxies can verify only about %.0f reports in time (more with %s)", m.verifiable(), fasterVerification(m.query))
	}
	return fmt.Errorf("budget.error is %s, but %s. Any one of these would do: %s",
		inUnit(asked, b.Error), reason, strings.Join(m.remedies(asked, p), "; "))
}

// crowdsStrata names the ceiling, if any, that keeps a stratum from clearing the minimum batch.
func (m *model) crowdsStrata(p *Proposal) Limit {
	if len(p.S) == 1 || p.StrataClear || p.Limit == LimitByHand {
		return ""
	}
	return m.exceeded(m.strataRates(), ceilingSigmas)
}

// roomForBatch says how to lift a ceiling so that sampling clears the minimum
// batch. Under it, only the epochs that drew many devices would be published,
// and their counts are too high.
func (m *model) roomForBatch(ceiling Limit) string {
	mean, deviation := m.answers(m.strataRates())
	answers := math.Ceil(mean + ceilingSigmas*deviation)
	switch ceiling {
	case LimitAnswers:
		return fmt.Sprintf("raise it to %.0f or more", answers)
	case LimitBytes:
		return fmt.Sprintf("raise it to %.0f or more", math.Ceil(m.bytes(answers)))
	}
	return "raise it, or leave it out"
}

func (l Limit) isCeiling() bool {
	return l == LimitAnswers || l == LimitBytes || l == LimitLatency || l == LimitEpsilonZK
}

func (m *model) reaches(p *Proposal) bool {
	return p.Error <= m.query.Budget.Error && p.Answers >= m.leastAnswers() &&
		(p.ClearsMinBatch || !p.Limit.isCeiling()) && m.crowdsStrata(p) == ""
}

// remedies lists single changes, each of which has been planned and found to
// meet the target. They keep the grid, since the planner would only choose another that meets it too.
func (m *model) remedies(asked *query.Query, best *Proposal) []string {
	works := func(change func(*query.Query, *Fleet)) bool {
		q := *m.query
		f := m.Fleet
		change(&q, &f)
		changed, err := newModel(&q, f)
		if err != nil {
			return false
		}
		p, err := changed.solve(0)
		return err == nil && changed.reaches(p)
	}
	var found []string
	// try offers the least whole number above from, and up to to, that works.
	try := func(from, to float64, describe func(float64) string, change func(*query.Query, *Fleet, float64)) {
		holds := func(n float64) bool { return works(func(q *query.Query, f *Fleet) { change(q, f, n) }) }
		if to <= from || !holds(to) {
			return
		}
		for to-from > max(1, from/200) {
			if middle := math.Floor((from + to) / 2); holds(middle) {
				to = middle
			} else {
				from = middle
			}
		}
		found = append(found, describe(to))
	}
	q := m.query
	n := len(m.query.Buckets)
	try(float64(q.WindowEpochs()), min(100_000, math.MaxInt64/float64(2*q.Every)),
		func(epochs float64) string {
			return fmt.Sprintf("a longer window, %q", protocol.Duration(epochs)*q.Every)
		},
		func(q *query.Query, _ *Fleet, epochs float64) { q.Window = protocol.Duration(epochs) * q.Every })
	if m.summed() {
		try(math.Floor(10*q.Budget.EpsilonPerDay), 1000,
			func(tenths float64) string { return fmt.Sprintf("more ε, epsilon_per_day = %g", tenths/10) },
			func(q *query.Query, _ *Fleet, tenths float64) { q.Budget.EpsilonPerDay = tenths / 10 })
	} else {
		try(math.Floor(10*q.Budget.Epsilon), 200,
			func(tenths float64) string {
				return fmt.Sprintf("more ε, epsilon = %g (%g a day)", tenths/10, tenths*float64(q.DailyEpochs())/10)
			},
			func(q *query.Query, _ *Fleet, tenths float64) { q.Budget.Epsilon = tenths / 10 })
	}
	if q.Budget.EpsilonZK != 0 {
		try(math.Floor(10*q.Budget.EpsilonZK), 200,
			func(tenths float64) string { return fmt.Sprintf("epsilon_zk = %g", tenths/10) },
			func(q *query.Query, _ *Fleet, tenths float64) { q.Budget.EpsilonZK = tenths / 10 })
	}
	try(0, float64(n-q.MaxBuckets),
		func(fewer float64) string { return fmt.Sprintf("fewer buckets, %d", n-int(fewer)) },
		func(q *query.Query, _ *Fleet, fewer float64) { q.Buckets = q.Buckets[int(fewer):] })
	try(math.Floor(m.devices), 1e10,
		func(devices float64) string { return fmt.Sprintf("more devices, %.0f", devices) },
		func(_ *query.Query, f *Fleet, devices float64) { f.Devices = []float64{devices} })
	if asked.Grid != 0 && works(func(q *query.Query, _ *Fleet) { q.Grid = 0 }) {
		found = append(found, "the planner's own grid")
	}
	if q.Groups != nil && works(func(q *query.Query, _ *Fleet) { q.Groups, q.Grid = nil, asked.Grid }) {
		found = append(found, "no [groups]")
	}
	if best.Limit.isCeiling() && best.Limit != LimitEpsilonZK && works(liftCeilings) {
		found = append(found, fmt.Sprintf("a higher budget.%s", best.Limit))
	}
	if best.Answers >= m.leastAnswers() || len(found) == 0 {
		found = append(found, "error = "+decimal(roundUp(best.Error)))
	}
	return found
}

func liftCeilings(q *query.Query, _ *Fleet) {
	q.Budget.Answers = 0
	q.Budget.Bytes = 0
	q.Budget.Latency = 0
}

// decimal writes a number without an exponent, and without the last digits' rounding error.
func decimal(x float64) string {
	short, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'g', 12, 64), 64)
	return strconv.FormatFloat(short, 'f', -1, 64)
}

func inUnit(q *query.Query, x float64) string { return strings.TrimSpace(decimal(x) + " " + q.Unit) }

// roundUp keeps three significant digits.
func roundUp(x float64) float64 {
	unit := math.Pow(10, math.Floor(math.Log10(x))-2)
	return math.Ceil(x/unit) * unit
}
