package dashboard

import (
	"cmp"
	"errors"
	"net/http"
	"regexp"
	"slices"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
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
	// Curve is for a local histogram alone. Modes compares both.
	Curve []curvePoint `json:"curve"`
	Modes []modePoint  `json:"modes"`
}

type fieldError struct {
	Key     string `json:"key"`
	Message string `json:"message"`
}

type expected struct {
	Mechanism     mechanism.Kind `json:"mechanism"`
	S             float64        `json:"s"`
	Answers       float64        `json:"answers"`
	Bytes         float64        `json:"bytes"`
	FractionError float64        `json:"fraction_error"`
	LimitedBy     plan.Limit     `json:"limited_by"`
	// Error is the mean's in the query's unit, or without a range FractionError.
	Error  float64           `json:"error"`
	Groups []plan.GroupError `json:"groups,omitempty"`
	// Epsilon and EpsilonPerDay are local. A summed query has Summed instead.
	Epsilon       float64               `json:"epsilon,omitzero"`
	EpsilonPerDay float64               `json:"epsilon_per_day,omitzero"`
	Summed        *scheme.SummedPrivacy `json:"summed,omitempty"`
}

// modePoint is each mode's least error at one ε a day. It is nil where the mode cannot run.
type modePoint struct {
	EpsilonPerDay float64  `json:"epsilon_per_day"`
	Local         *float64 `json:"local"`
	Summed        *float64 `json:"summed"`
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
	f := forecast{
		Errors: []fieldError{}, Warnings: []string{}, Curve: []curvePoint{}, Modes: []modePoint{},
		Devices: cmp.Or(d.Devices, status.Devices),
	}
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
	cells := map[string]bool{}
	for _, proxy := range status.Proxies {
		cells[proxy.Cell] = true
	}
	fleet := plan.Fleet{
		Devices: []float64{f.Devices}, Shares: status.Shares, Proxies: len(status.Proxies), MinBatch: status.MinBatch, Cells: len(cells),
	}
	if d.Devices == 0 {
		fleet.Clients = status.Clients
	}
	if f.Devices == 0 {
		f.Warnings = append(f.Warnings, "The fleet's size is not known yet, so neither is the error. Enter a number of devices to see it.")
	} else {
		f.Curve = curve(q, fleet)
		f.Modes = modes(q, fleet)
	}
	p, err := plan.Propose(q, fleet)
	if err != nil {
		f.Errors = append(f.Errors, fieldError{budgetKey.FindString(err.Error()), err.Error()})
		return f
	}
	f.Expected = &expected{
		Mechanism: p.Mechanism.Kind, S: slices.Max(p.S).Float(),
		Answers: p.Answers, Bytes: p.Bytes, FractionError: p.FractionError, LimitedBy: p.Limit,
		Error: p.Error, Groups: p.Groups,
	}
	if f.Devices > 0 {
		f.Warnings = append(f.Warnings, p.Warnings(q)...)
	}
	f.price(q, p.Scheme, status)
	return f
}

func modes(q *query.Query, fleet plan.Fleet) (points []modePoint) {
	for _, perDay := range []float64{0.5, 1, 2, 4, 7, 10, 20, 35, 50, 70, 100, 150, 200} {
		points = append(points, modePoint{
			perDay, plan.ErrorInMode(*q, query.Local, perDay, fleet), plan.ErrorInMode(*q, query.Summed, perDay, fleet),
		})
	}
	return points
}

// curve returns the least error at each local ε, within the query's other ceilings.
func curve(q *query.Query, fleet plan.Fleet) []curvePoint {
	points := []curvePoint{}
	if q.Mode == query.Summed || q.Range != nil {
		return points
	}
	epsilons := []float64{0.25, 0.35, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 8}
	if q.Budget.Epsilon != 0 {
		epsilons = append(epsilons, q.Budget.Epsilon)
	}
	slices.Sort(epsilons)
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
