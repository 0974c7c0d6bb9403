package main

import (
	"fmt"
	"math"
	"slices"

	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/fleet"
	"privapprox/protocol/plan"
	"privapprox/roles/client"
)

func planCommand() *cobra.Command {
	var devices, clients int
	var f plan.Fleet
	command := &cobra.Command{
		Use:   "plan FILE --devices N",
		Short: "Show the plan that a query's budget gives on a fleet, and why",
		Long: `Plans a query as an aggregator would before its first result, with no fleet and
no data. A budget that cannot be met is exit code 2, with what would fix it.`,
		Example: "  privapprox plan examples/taxi.toml --devices 10000",
		Args:    cobra.ExactArgs(1),
	}
	countFlag(command, &devices, "devices", "devices in the fleet (default: the query's population)")
	countFlag(command, &clients, "clients", "clients that carry them; gateways save bytes (default: one a device)")
	countFlag(command, &f.Shares, "shares", "shares that an answer is split into (default 2)")
	countFlag(command, &f.Proxies, "proxies", "proxies (default 3)")
	countFlag(command, &f.MinBatch, "min-batch", "fewest answers with which an epoch is published (default 30)")
	countFlag(command, &f.Cells, "cells", "cells; each adds its own noise to a summed query (default 1)")
	asJSON := jsonFlag(command)

	command.RunE = func(command *cobra.Command, args []string) error {
		if f.Shares == 1 || f.Shares > fleet.MaxShares {
			return protocol.Invalidf("an answer is split into 2 to %d shares, not %d", fleet.MaxShares, f.Shares)
		}
		f.Clients = float64(clients)
		if devices > 0 {
			f.Devices = []float64{float64(devices)}
		}
		planned, err := planQuery(args[0], f)
		if err != nil {
			return err
		}
		if planned.devices == 0 {
			return protocol.Invalidf("a plan depends on the fleet's size; give --devices N, or population in %s", args[0])
		}
		defer planned.warn(command.ErrOrStderr(), "the default policy", defaultCaps())
		warnings := display.PlanWarnings(planned.Query, planned.proposal)
		if *asJSON {
			defer fmt.Fprint(command.ErrOrStderr(), warnings)
		}
		modes := planned.compareModes(f)
		text := display.Plan(planned.Query, planned.devices, planned.proposal, planned.facts.method, planned.Privacy)
		return printResult(command, *asJSON, planned.expectation(modes), text+display.Modes(planned.Query, modes)+warnings)
	}
	return command
}

func defaultCaps() fleet.SuggestedPolicy {
	policy := client.DefaultPolicy()
	return fleet.SuggestedPolicy{MaxEpsilonPerAnswer: policy.MaxEpsilonPerAnswer, MaxEpsilonPerDay: policy.MaxEpsilonPerDay}
}

// expectation is the JSON of the plan command.
type expectation struct {
	Plan          planDetails      `json:"plan"`
	Privacy       estimate.Privacy `json:"privacy"`
	Answers       float64          `json:"answers"`
	Bytes         float64          `json:"bytes"`
	FractionError *float64         `json:"fraction_error"` // null for a range
	// Modes compares the two modes at several budgets.
	Modes []display.ModeErrors `json:"modes"`

	Unit       string            `json:"unit,omitempty"`
	MeanError  float64           `json:"mean_error,omitempty"`
	TotalError float64           `json:"total_error,omitempty"`
	Quantiles  []quantileError   `json:"quantiles,omitempty"`
	Groups     []plan.GroupError `json:"groups,omitempty"`
}

type quantileError struct {
	Q     float64 `json:"q"`
	Error float64 `json:"error"`
}

type planDetails struct {
	estimate.Plan
	P         float64        `json:"p,omitempty"`
	Q         float64        `json:"q,omitempty"`
	W         int            `json:"w,omitempty"`
	A         float64        `json:"a"`
	B         float64        `json:"b"`
	Variance  float64        `json:"variance,omitempty"`
	Strata    []stratumRate  `json:"strata,omitempty"`
	Deadlines plan.Deadlines `json:"deadlines"`
	LimitedBy plan.Limit     `json:"limited_by"`
	Grid      int            `json:"grid,omitempty"`
}

type stratumRate struct {
	Label string  `json:"label"`
	S     float64 `json:"s"`
}

// decimal undoes the rounding of a probability to 32 bits.
func decimal(p float64) float64 { return math.Round(p*1e9) / 1e9 }

func (p *plannedQuery) expectation(modes []display.ModeErrors) expectation {
	proposal := p.proposal
	details := planDetails{
		Plan: p.Plan, P: decimal(proposal.Mechanism.P.Float()), Q: decimal(proposal.Mechanism.Q.Float()), W: proposal.Mechanism.W,
		A: p.facts.a, B: p.facts.b, Variance: p.facts.variance, Deadlines: proposal.Deadlines, LimitedBy: proposal.Limit,
		Grid: proposal.Grid,
	}
	if p.Query.Strata != nil {
		for i, label := range p.Query.StratumLabels() {
			details.Strata = append(details.Strata, stratumRate{label, decimal(proposal.S[i].Float())})
		}
	}
	e := expectation{
		Plan: details, Privacy: p.Privacy, Answers: math.Round(proposal.Answers), Bytes: math.Round(proposal.Bytes), Modes: modes,
		Unit: p.Query.Unit, TotalError: proposal.TotalError, Groups: proposal.Groups,
	}
	if p.Query.Range == nil {
		e.FractionError = &proposal.FractionError
	} else {
		e.MeanError = proposal.Error
	}
	for i, halfWidth := range proposal.QuantileErrors {
		e.Quantiles = append(e.Quantiles, quantileError{p.Query.Quantiles[i], halfWidth})
	}
	return e
}

// planQuery reads a query file and plans it. The fleet's size defaults to the
// query's population, and may stay unknown.
func planQuery(path string, f plan.Fleet) (*plannedQuery, error) {
	q, err := readQuery(path)
	if err != nil {
		return nil, err
	}
	if f.Devices == nil {
		f.Devices = []float64{float64(q.Population)}
	}
	proposal, err := plan.Propose(q, f)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	s := slices.Max(proposal.S).Float()
	facts := factsOf(q, proposal)
	return &plannedQuery{
		Name: q.Name, Query: q, proposal: proposal, facts: facts, devices: f.Devices[0],
		Plan:    estimate.Plan{Revision: 1, Mechanism: proposal.Mechanism.Kind, S: decimal(s)},
		Privacy: facts.privacy,
	}, nil
}
