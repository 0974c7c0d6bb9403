package display

import (
	"fmt"
	"slices"
	"strings"

	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
)

const planIndent = "           "

// Plan explains a proposal in plain words.
func Plan(q *query.Query, devices float64, p *plan.Proposal, method string, privacy estimate.Privacy) string {
	sampling := fmt.Sprintf("%.3g%% of %s devices answer each epoch, %s.", 100*p.Answers/devices, Number(devices), samplingReason(q, p))
	if q.Strata != nil && len(q.Strata.S) == 0 && p.Limit != plan.LimitByHand {
		sampling += " The strata are taken to be of one size; on a fleet, a small one's rate is raised once results show it."
	}
	accuracy := plannedAccuracy(q, p)
	if q.Budget.Error != 0 {
		accuracy += " The aggregator adjusts the sampling to stay on target."
	}
	delay := fmt.Sprintf("Proxies seal an epoch %s after its end, and the result follows.", p.Deadlines.Seal)
	var cost string
	if privacy.Summed != nil {
		cost = summedCost(q, privacy.Summed)
		delay = fmt.Sprintf("Proxies release their sums %s after an epoch's end, and the result follows.", p.Deadlines.Release)
	} else {
		cost = localCost(q, slices.Max(p.S).Float(), privacy)
	}
	return Hang("Query      ", fmt.Sprintf("%s: %s, answered every %s", q.Name, plannedShape(q), q.Every)) +
		plannedGrid(q, p) +
		Hang("Mechanism  ", method) +
		Hang("Sampling   ", sampling) +
		Hang("Accuracy   ", accuracy) +
		plannedGroups(q, p) +
		Hang("Privacy    ", cost) +
		Hang("Traffic    ", fmt.Sprintf("%s answers and %s bytes an epoch, from all clients.", Number(p.Answers), Number(p.Bytes))) +
		Hang("Delay      ", delay)
}

// localCost says what a local query costs a device that is sampled at rate s.
func localCost(q *query.Query, s float64, privacy estimate.Privacy) string {
	most := plan.DailyEpsilon(q, privacy.Epsilon, 1)
	cost := Meaning(privacy.Epsilon) + fmt.Sprintf(" A device expects to spend ε = %s a day, and at most %s in any 24 hours.",
		Epsilon(s*min(privacy.EpsilonPerDay, most)), Epsilon(most))
	if needed := plan.DailyEpsilon(q, privacy.Epsilon, s); needed < most {
		cost += fmt.Sprintf(" Some are sampled more often than others, so the query needs %s of their daily cap.", Epsilon(needed))
	}
	if privacy.EpsilonZK != nil {
		cost += fmt.Sprintf(" The paper's ε_zk is %s; it covers one Yes bit, and assumes that who answered is secret.",
			Epsilon(*privacy.EpsilonZK))
	}
	if privacy.EpsilonShuffled != nil {
		cost += fmt.Sprintf(" If no operator colludes with the aggregator, "+
			"an answer hides among about %s honest ones, which gives ε = %s at δ = %g.",
			Number(privacy.SmallestGroup), Epsilon(*privacy.EpsilonShuffled), privacy.Delta)
	}
	return cost
}

// ModeErrors is the fraction error that one budget buys in each mode, or nil where the mode cannot be used.
type ModeErrors struct {
	EpsilonPerDay float64  `json:"epsilon_per_day"`
	Local         *float64 `json:"local_fraction_error"`
	Summed        *float64 `json:"summed_fraction_error"`
	// A query with a range has the errors of its mean instead.
	LocalMean  *float64 `json:"local_mean_error,omitempty"`
	SummedMean *float64 `json:"summed_mean_error,omitempty"`
	Own        bool     `json:"-"` // it is the query's own budget
}

// Modes sets a query's errors in the two modes side by side.
func Modes(q *query.Query, rows []ModeErrors) string {
	heading := "The error in points, if all devices answer and ε a day is the only ceiling:"
	if q.Range != nil {
		heading = strings.TrimSuffix("The mean's error in "+q.Unit, " in ") + ", if ε a day is the only ceiling in the budget:"
	}
	cell := func(fractionError, meanError *float64) string {
		switch {
		case meanError != nil && *meanError > q.Range[1]-q.Range[0]:
			return "useless"
		case meanError != nil:
			return "±" + roughly(*meanError, 2)
		case fractionError == nil:
			return "-"
		case *fractionError > 1:
			return "over 100"
		case *fractionError > 0.1:
			return "±" + Number(100**fractionError)
		}
		return fmt.Sprintf("±%.2g", 100**fractionError)
	}
	out := Hang("Modes      ", heading) +
		planIndent + right("ε a day", 9) + right("local", 11) + right("summed", 11) + "\n"
	for _, row := range rows {
		out += planIndent + right(Epsilon(row.EpsilonPerDay), 9) +
			" " + right(cell(row.Local, row.LocalMean), 10) + " " + right(cell(row.Summed, row.SummedMean), 10)
		if row.Own {
			out += "   this query's ε"
		}
		out += "\n"
	}
	trust := `Local holds whoever colludes. With mode = "summed", one proxy of a device's two must be honest, and its owner must consent.`
	if !slices.ContainsFunc(rows, func(row ModeErrors) bool { return row.Summed != nil || row.SummedMean != nil }) {
		trust = "A summed query takes no strata and no max_buckets, and needs a fleet with 2 shares."
	}
	return out + Hang(planIndent, trust)
}

// LocalMethod says how a local mechanism randomizes, and why it was chosen. a is its chance of keeping a true 1.
func LocalMethod(q *query.Query, m mechanism.Params, a float64) string {
	how := fmt.Sprintf("two-coin: each bit is the truth with p = %.4g, and otherwise 1 with q = %.4g.",
		m.P.Float(), m.Q.Float())
	if m.Kind == mechanism.Subset {
		how = fmt.Sprintf(`subset: a device names %d of the %d values ("no value" is one), and the true one is among them %s of the time.`,
			m.W, q.Bins()+1, Percent(a))
	}
	switch {
	case q.Parameters != nil:
		return how + " It is set by hand."
	case q.Budget.EpsilonZK != 0:
		return how + " Only two-coin has an ε_zk; these coins have the least noise under both ceilings."
	case q.MaxBuckets > 1:
		return how + " Only two-coin lets an answer have several buckets."
	}
	return how + " Of the two mechanisms, it has less noise at this ε."
}

func samplingReason(q *query.Query, p *plan.Proposal) string {
	switch p.Limit {
	case plan.LimitByHand:
		return "as set by hand"
	case plan.LimitEveryone:
		return "which is the most accurate"
	case plan.LimitError:
		return "the fewest that meet the error target of " + errorTarget(q)
	case plan.LimitMinBatch:
		return "the fewest that safely clear the minimum batch; the error target needs no more"
	case plan.LimitVerification:
		return "the most whose reports proxies can verify in time"
	case plan.LimitEpsilonZK:
		return "which is the most accurate: under epsilon_zk, sampling more would take more noise"
	}
	return fmt.Sprintf("the most that safely stay under budget.%s", p.Limit)
}

// PlanWarnings says how a proposal's results would disappoint.
func PlanWarnings(q *query.Query, p *plan.Proposal) (warnings string) {
	for _, warning := range p.Warnings(q) {
		warnings += Wrap("Warning: " + warning)
	}
	return warnings
}
