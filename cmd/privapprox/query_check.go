package main

import (
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/protocol/estimate"
	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/client"
)

func queryCheckCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "check FILE",
		Short:   "Check a query file and say what it asks; needs no fleet",
		Example: "  privapprox query check examples/meters.toml",
		Args:    cobra.ExactArgs(1),
	}
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		planned, err := planQuery(args[0])
		if err != nil {
			return err
		}
		defaults := client.DefaultPolicy()
		defer planned.warn(command.ErrOrStderr(), "the default policy",
			fleet.SuggestedPolicy{MaxEpsilonPerAnswer: defaults.MaxEpsilonPerAnswer, MaxEpsilonPerDay: defaults.MaxEpsilonPerDay})
		if *asJSON {
			return printJSON(command.OutOrStdout(), planned)
		}
		draft := &wire.QueryStatus{Query: planned.Query, Plan: &plan.Plan{Mechanism: planned.params, S: planned.rates}, Epsilon: planned.randomizer.Epsilon()}
		_, err = fmt.Fprint(command.OutOrStdout(), display.QueryChecked(draft, planned.Privacy))
		return err
	}
	return command
}

// plannedQuery is a query file with the plan that an aggregator would start it with.
type plannedQuery struct {
	Name    string           `json:"name"`
	Query   *query.Query     `json:"definition"`
	Plan    estimate.Plan    `json:"plan"`
	Privacy estimate.Privacy `json:"privacy"`

	params     mechanism.Params
	rates      []mechanism.Prob
	randomizer *mechanism.Mechanism
}

func planQuery(path string) (*plannedQuery, error) {
	q, err := readQuery(path)
	if err != nil {
		return nil, err
	}
	p := &plannedQuery{Name: q.Name, Query: q}
	proposal, err := plan.Propose(q, plan.Fleet{Devices: []float64{float64(q.Population)}})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	p.params, p.rates, p.randomizer = proposal.Mechanism, proposal.S, proposal.Randomizer
	s := slices.Max(p.rates).Float()
	p.Plan = estimate.Plan{Revision: 1, Mechanism: p.params.Kind, S: math.Round(s*1e9) / 1e9}
	p.Privacy = estimate.PrivacyOf(q, p.randomizer, s, 0)
	return p, nil
}

// warn says if devices with the default policy under these caps would refuse the
// query, or run out of ε for it. Devices never tell the analyst so themselves.
func (p *plannedQuery) warn(w io.Writer, policyName string, caps fleet.SuggestedPolicy) {
	policy := client.DefaultPolicy()
	policy.MaxEpsilonPerAnswer, policy.MaxEpsilonPerDay = caps.MaxEpsilonPerAnswer, caps.MaxEpsilonPerDay
	if err := policy.Permits(p.Query, p.randomizer); err != nil {
		fmt.Fprint(w, display.Wrap(fmt.Sprintf("Warning: a device with %s will refuse this query: %v.", policyName, err)))
		return
	}
	epochs := p.Query.EpochsPerDay()
	if p.Query.Duration != 0 {
		epochs = min(epochs, math.Ceil(float64(p.Query.Duration)/float64(p.Query.Every)))
	}
	affordable := math.Floor(math.Round(caps.MaxEpsilonPerDay*1e6) / float64(p.randomizer.MicroEpsilon()))
	if asked := math.Round(epochs * p.Plan.S); asked > affordable {
		fmt.Fprint(w, display.Wrap(fmt.Sprintf("Warning: a device with %s (max_epsilon_per_day = %g) stops after %s in a day, "+
			"and this query asks for about %s. Use a longer every, a shorter duration or a lower epsilon.",
			policyName, caps.MaxEpsilonPerDay, display.Count(int64(affordable), "answer", "answers"), display.Number(asked))))
	}
}
