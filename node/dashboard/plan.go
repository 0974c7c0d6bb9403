package dashboard

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/tomlfile"
	"privapprox/protocol/wire"
)

// forecast is what the form shows while a query is typed.
type forecast struct {
	Errors   []fieldError `json:"errors"`
	Warnings []string     `json:"warnings"`
	File     string       `json:"file"`
	Devices  float64      `json:"devices"`
	Expected *expected    `json:"expected"`
	Curve    []curvePoint `json:"curve"`
}

type fieldError struct {
	Key     string `json:"key"`
	Message string `json:"message"`
}

type expected struct {
	Mechanism     mechanism.Kind `json:"mechanism"`
	S             float64        `json:"s"`
	Epsilon       float64        `json:"epsilon"`
	Answers       float64        `json:"answers"`
	Bytes         float64        `json:"bytes"`
	FractionError float64        `json:"fraction_error"`
	EpsilonPerDay float64        `json:"epsilon_per_day"`
	LimitedBy     plan.Limit     `json:"limited_by"`
}

type curvePoint struct {
	Epsilon       float64 `json:"epsilon"`
	FractionError float64 `json:"fraction_error"`
}

func (a *api) plan(w http.ResponseWriter, r *http.Request) error {
	d, err := readDraft(w, r)
	if err != nil {
		return err
	}
	reply(w, http.StatusOK, d.forecast(cmp.Or(a.overview(r.Context()).Fleet, new(wire.FleetStatus))))
	return nil
}

// budgetKey finds the key that a planner's refusal is about.
var budgetKey = regexp.MustCompile(`budget\.[a-z_]+`)

func (d draft) forecast(status *wire.FleetStatus) forecast {
	f := forecast{Errors: []fieldError{}, Warnings: []string{}, Curve: []curvePoint{}, Devices: cmp.Or(d.Devices, status.Devices)}
	q, file, err := d.parse()
	if err != nil {
		mistake, ok := errors.AsType[*tomlfile.Error](err)
		if !ok {
			mistake = &tomlfile.Error{Message: err.Error()}
		}
		f.Errors = append(f.Errors, fieldError{mistake.Key, mistake.Message})
		return f
	}
	f.File = file
	f.Devices = cmp.Or(d.Devices, float64(q.Population), status.Devices)
	fleet := plan.Fleet{Devices: []float64{f.Devices}, Shares: status.Shares, Proxies: len(status.Proxies), MinBatch: status.MinBatch}
	if d.Devices == 0 {
		fleet.Clients = status.Clients
	}
	if f.Devices == 0 {
		f.Warnings = append(f.Warnings, "The fleet's size is not known yet, so neither is the error. Enter a number of devices to see it.")
	} else {
		f.Curve = curve(q, fleet)
	}
	p, err := plan.Propose(q, fleet)
	if err != nil {
		f.Errors = append(f.Errors, fieldError{budgetKey.FindString(err.Error()), err.Error()})
		return f
	}
	s := slices.Max(p.S).Float()
	epsilon := publishedCost(q, p.Scheme, s)
	f.Expected = &expected{p.Mechanism.Kind, s, epsilon, p.Answers, p.Bytes, p.FractionError, plan.DailyEpsilon(q, epsilon, s), p.Limit}
	if f.Devices > 0 {
		f.Warnings = append(f.Warnings, p.Warnings(q)...)
	}
	if limit := status.Policy.MaxEpsilonPerAnswer; limit > 0 && p.Scheme.Cost().Amount > limit {
		f.Warnings = append(f.Warnings, fmt.Sprintf("Devices with the fleet's suggested policy refuse an ε over %g.", limit))
	}
	daily := plan.DailyEpsilon(q, p.Scheme.Cost().Amount, s)
	if limit := status.Policy.MaxEpsilonPerDay; limit > 0 && daily+status.EpsilonPerDay > limit {
		f.Warnings = append(f.Warnings,
			fmt.Sprintf("With the running queries this needs ε = %.4g a day, over the fleet's %g, so it will be refused.",
				daily+status.EpsilonPerDay, limit))
	}
	return f
}

// curve returns the least error at each ε, within the query's other ceilings.
func curve(q *query.Query, fleet plan.Fleet) []curvePoint {
	epsilons := []float64{0.25, 0.35, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 8}
	if q.Budget.Epsilon != 0 {
		epsilons = append(epsilons, q.Budget.Epsilon)
	}
	slices.Sort(epsilons)
	points := []curvePoint{}
	for _, epsilon := range slices.Compact(epsilons) {
		varied := *q
		varied.Parameters = nil
		varied.Budget.Error = 0
		varied.Budget.Epsilon = epsilon
		if p, err := plan.Propose(&varied, fleet); err == nil {
			points = append(points, curvePoint{epsilon, p.FractionError})
		}
	}
	return points
}
