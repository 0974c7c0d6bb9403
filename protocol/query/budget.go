package query

import (
	"cmp"
	"strconv"
)

// checkNumber is written so that NaN fails it.
func checkNumber(key string, value, least, most float64) error {
	if value >= least && value <= most {
		return nil
	}
	return mistake(key, "%s = %v is out of range; use a number from %s to %s",
		key, value, strconv.FormatFloat(least, 'f', -1, 64), strconv.FormatFloat(most, 'f', -1, 64))
}

func checkOptional(key string, value, least, most float64) error {
	if value == 0 {
		return nil
	}
	return checkNumber(key, value, least, most)
}

func (q *Query) checkBudget() error {
	b := q.Budget
	if q.Parameters == nil && q.Mode != Summed {
		if err := checkNumber("budget.epsilon", b.Epsilon, minEpsilon, maxEpsilon); err != nil {
			return err
		}
	}
	switch {
	case b.Latency != 0 && (b.Latency < minLatency || b.Latency > maxSpan):
		return mistake("budget.latency", "budget.latency %q is out of range; use %q to %q", b.Latency, minLatency, maxSpan)
	case b.Bytes < 0:
		return mistake("budget.bytes", `budget.bytes cannot be negative; use a size such as "1MB"`)
	}
	widest := maxProbability
	if q.Range != nil {
		widest = q.Range[1] - q.Range[0]
	}
	return cmp.Or(
		checkNumber("budget.confidence", b.Confidence, 0.5, maxProbability),
		checkOptional("budget.epsilon_zk", b.EpsilonZK, minEpsilon, maxEpsilon),
		checkOptional("budget.error", b.Error, minProbability*widest, widest),
		checkOptional("budget.answers", float64(b.Answers), 1, maxDevices),
	)
}

func (q *Query) checkParameters() error {
	p := q.Parameters
	b := q.Budget
	if p == nil {
		return nil
	}
	for _, limit := range []struct {
		key string
		set bool
	}{
		{"budget.epsilon", b.Epsilon != 0}, {"budget.epsilon_zk", b.EpsilonZK != 0}, {"budget.error", b.Error != 0},
		{"budget.answers", b.Answers != 0}, {"budget.bytes", b.Bytes != 0},
	} {
		if limit.set {
			return mistake(limit.key, "%s cannot be used with [parameters], which sets the plan by hand; remove one of them", limit.key)
		}
	}
	if !q.hasStratumRates() {
		if err := checkNumber("parameters.s", p.S, minProbability, 1); err != nil {
			return err
		}
	} else if p.S != 0 {
		return mistake("parameters.s", "parameters.s and strata.s both set the sampling rate; remove one of them")
	}
	if q.Mode == Summed {
		return nil
	}
	switch p.Mechanism {
	case twoCoin:
		return p.checkTwoCoin()
	case subset:
		return p.checkSubset(q.MaxBuckets)
	case "":
		return missing("parameters.mechanism", `mechanism = "subset", with epsilon, or mechanism = "two-coin", with p and q`)
	}
	return mistake("parameters.mechanism", "unknown mechanism %.40q; use %q or %q", p.Mechanism, twoCoin, subset)
}

func (p *Parameters) checkTwoCoin() error {
	switch {
	case p.Epsilon != 0:
		return mistake("parameters.epsilon", "two-coin takes p and q, not epsilon; "+
			"remove epsilon, or use it alone with mechanism = %q", subset)
	case p.P == 0:
		return missing("parameters.p", "p = 0.5")
	case p.Q == 0:
		return missing("parameters.q", "q = 0.5")
	}
	return cmp.Or(
		checkNumber("parameters.p", p.P, minProbability, maxProbability),
		checkNumber("parameters.q", p.Q, minProbability, maxProbability),
	)
}

func (p *Parameters) checkSubset(rows int) error {
	switch {
	case p.P != 0:
		return mistake("parameters.p", "subset takes epsilon, not p; remove p, or use mechanism = %q", twoCoin)
	case p.Q != 0:
		return mistake("parameters.q", "subset takes epsilon, not q; remove q, or use mechanism = %q", twoCoin)
	case p.Epsilon == 0:
		return missing("parameters.epsilon", "epsilon = 2.0")
	case rows != 1:
		return mistake("max_buckets", "subset reports one bucket, but max_buckets = %d; set it to 1, or use mechanism = %q", rows, twoCoin)
	}
	return checkNumber("parameters.epsilon", p.Epsilon, minEpsilon, maxEpsilon)
}
