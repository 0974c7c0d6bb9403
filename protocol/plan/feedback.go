package plan

import (
	"math"
	"slices"

	"privapprox/protocol/estimate"
	"privapprox/protocol/internal/interval"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
)

// Memory is how many of a query's latest epochs feedback looks at.
const Memory = 16

// Thresholds for a revision. They are far enough apart that noise alone does not cause one after another.
const (
	// aim is the part of the error target that a revision is planned for, and
	// alarm the part at which one is due.
	aim, alarm = 0.92, 0.97
	// A rate is raised once it is under tooLow of the right one, and rates are
	// lowered once the right ones would need under tooHigh of the answers.
	tooLow, tooHigh = 0.9, 0.75
	// lowerAfter is how many epochs must agree before rates are lowered.
	lowerAfter = 3
	// changeSigmas is how far apart two epochs' sizes must be to count as a change.
	changeSigmas = 3.5
)

// Revise plans again from what has been seen: the fleet's size from the recent
// epochs, oldest first, and the distribution from the latest window, if any.
// It reports whether the result differs enough from the current plan to sign.
//
// The size that it infers does not depend on the rates that it sets, so there
// is no loop to oscillate. A target out of reach gives the best plan within the
// ceilings, whose Error says so.
func Revise(q *query.Query, current *Plan, f Fleet, recent []*estimate.Epoch, window *estimate.Window) (*Proposal, bool) {
	q = q.WithGrid(current.Grid)
	schemes, err := choiceAfter(q, current)
	if err != nil {
		return nil, false
	}
	m := modelWith(schemes, q, f)
	m.observeBatches(recent)
	census := TakeCensus(recent)
	if census.Epochs > 0 {
		before := m.devices
		m.setDevices(census.Devices)
		// Devices that have fallen silent may all be back in the next epoch.
		peak := census.peak
		if peak == 0 {
			peak = before
		}
		m.growth = max(1, peak/m.devices)
	}
	m.observe(window)
	m.observeBins(recent)
	p, err := m.solve(aim * q.Budget.Error)
	if err != nil {
		return nil, false
	}
	return p, census.Epochs > 0 && !ratesByHand(q) && m.worthSigning(current, p, census.Epochs)
}

func (m *model) worthSigning(current *Plan, p *Proposal, evidence int) bool {
	rates := floats(current.S)
	answers, _ := m.answers(rates)
	now := math.Inf(1)
	if s, err := scheme.New(current.Mechanism, m.query.Bins(), m.query.MaxBuckets); err == nil {
		now = m.errorOf(rates, s)
	}
	switch target := m.query.Budget.Error; {
	case slices.Equal(current.S, p.S):
		return false
	case m.exceeded(rates, 1) != "" && p.Answers < answers:
		return true
	case target != 0 && now > alarm*target && p.Error < now*aim/alarm,
		target != 0 && now > target && p.Error <= target:
		return true
	case evidence >= lowerAfter && p.Answers < tooHigh*answers:
		return true
	}
	for stratum, s := range p.S {
		if rates[stratum] < tooLow*s.Float() {
			return true
		}
	}
	return false
}

// observe takes the buckets' fractions from a window.
func (m *model) observe(window *estimate.Window) {
	if window == nil || len(window.Buckets) == 0 {
		return
	}
	fractions := func(buckets []estimate.Bucket) (clipped []float64) {
		for _, b := range buckets {
			if m.query.Invert {
				b.Fraction = 1 - b.Fraction
			}
			clipped = append(clipped, interval.Clip(b.Fraction))
		}
		return clipped
	}
	m.fractions = fractions(window.Buckets)
	if len(window.Strata) == len(m.Devices) {
		for _, stratum := range window.Strata {
			m.byStratum = append(m.byStratum, fractions(stratum.Buckets))
		}
	}
}

// leastPooled is the fewest epochs over which observeBins averages, where it has so many.
const leastPooled = 4

// observeBins takes a range's distribution from the latest epochs, since a window has no bins.
// The fractions are not clipped, which would give each empty bin a share of the devices.
func (m *model) observeBins(recent []*estimate.Epoch) {
	q := m.query
	if q.Range == nil {
		return
	}
	counts := make([]float64, q.Bins()+1)
	bins := make([]scheme.Bin, len(counts))
	var answers float64
	for _, e := range recent[max(0, len(recent)-int(max(q.WindowEpochs(), leastPooled))):] {
		for _, pane := range e.Panes {
			s, err := scheme.New(pane.Mechanism, q.Bins(), q.MaxBuckets)
			if err != nil || pane.Answers == 0 || len(pane.Ones) != s.Bits() {
				continue
			}
			s.Read(bins, pane.Ones, pane.Answers)
			answers += float64(pane.Answers)
			for i, bin := range bins {
				counts[i] += float64(pane.Answers) * bin.Fraction
			}
		}
	}
	if answers == 0 {
		return
	}
	for _, count := range counts {
		m.byBin = append(m.byBin, count/answers)
	}
}

// Census is how many devices are answering a query.
type Census struct {
	// Devices is by stratum.
	Devices []float64
	// Epochs is how many agree on it; with 0, nothing is known.
	Epochs int
	// peak is a lower bound on the most devices that any recent epoch stood for.
	peak float64
}

// TakeCensus pools the latest of some epochs, oldest first, back to where the
// fleet's size changed. So it is steady while the fleet is, and follows a jump
// after one epoch.
func TakeCensus(recent []*estimate.Epoch) Census {
	var c Census
	var answers, exposure []float64 // by stratum: Σ m and Σ s
	changed := false
	for _, e := range slices.Backward(recent) {
		// With a proxy missing and nothing joined, the epoch says nothing of the devices.
		if len(e.S) == 0 || (e.Degraded && e.Answers == 0) {
			continue
		}
		counted, rates := countByStratum(e)
		if c.Epochs == 0 {
			answers = make([]float64, len(rates))
			exposure = make([]float64, len(rates))
		}
		var size, variance, pooled, pooledVariance float64
		for stratum, s := range rates {
			size += counted[stratum] / s
			variance += counted[stratum] * (1 - s) / (s * s)
			if c.Epochs > 0 {
				n := answers[stratum] / exposure[stratum]
				pooled += n
				pooledVariance += max(n, counted[stratum]/s) * (1 - s) * (1/s + 1/exposure[stratum])
			}
		}
		c.peak = max(c.peak, size-2*math.Sqrt(variance))
		// At s = 1 there is no sampling noise, but a few devices still come and go.
		changed = changed || (c.Epochs > 0 && math.Abs(size-pooled) > changeSigmas*math.Sqrt(pooledVariance)+0.02*pooled)
		if !changed {
			c.Epochs++
			for stratum, s := range rates {
				answers[stratum] += counted[stratum]
				exposure[stratum] += s
			}
		}
	}
	for stratum := range answers {
		c.Devices = append(c.Devices, answers[stratum]/exposure[stratum])
	}
	if c.Epochs > 0 && sum(c.Devices) == 0 {
		c.Devices[0] = 1 // silence is a very small fleet, not one of unknown size
	}
	return c
}

// countByStratum returns an epoch's answers as if all were under the rates in force.
func countByStratum(e *estimate.Epoch) (answers, rates []float64) {
	rates = floats(e.S)
	answers = make([]float64, len(rates))
	dropped := e.Answers
	for _, pane := range e.Panes {
		dropped -= pane.Answers
		answers[pane.Stratum] += float64(pane.Answers) * rates[pane.Stratum] / pane.S.Float()
	}
	if e.Omitted { // its panes are gone
		for stratum, s := range rates {
			answers[stratum] = float64(e.Answers) * s / sum(rates)
		}
	} else if e.ThinStratum {
		spreadOverEmpty(answers, float64(dropped))
	}
	return answers, rates
}

// spreadOverEmpty divides the answers of dropped panes among the strata that have
// none. Taken for empty, a large stratum would be sampled in full, past any ceiling.
func spreadOverEmpty(answers []float64, dropped float64) {
	var empty []int
	for stratum, n := range answers {
		if n == 0 {
			empty = append(empty, stratum)
		}
	}
	for _, stratum := range empty {
		answers[stratum] = dropped / float64(len(empty))
	}
}
