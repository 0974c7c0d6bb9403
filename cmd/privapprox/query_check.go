package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/protocol/estimate"
	"privapprox/protocol/fleet"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/client"
)

func queryCheckCommand(dir *string) *cobra.Command {
	command := &cobra.Command{
		Use:     "check FILE",
		Short:   "Check a query file and say what it asks; needs no fleet",
		Example: "  privapprox query check examples/meters.toml",
		Args:    cobra.ExactArgs(1),
	}
	asJSON := jsonFlag(command)
	checkSchema := schemaFlag(command, dir, checkTime)
	command.RunE = func(command *cobra.Command, args []string) error {
		planned, err := planQuery(args[0], plan.Fleet{})
		if err != nil {
			return err
		}
		if err := checkSchema(args[0], planned.Query); err != nil {
			return err
		}
		defer planned.warn(command.ErrOrStderr(), "the default policy", defaultCaps())
		if *asJSON {
			return printJSON(command.OutOrStdout(), planned)
		}
		p := planned.proposal
		draft := &wire.QueryStatus{Query: planned.Query.WithGrid(p.Grid), Plan: &plan.Plan{Mechanism: p.Mechanism, S: p.S}}
		if draft.Summed = planned.Privacy.Summed; draft.Summed == nil {
			draft.Epsilon = p.Scheme.Cost().Amount
		}
		_, err = fmt.Fprint(command.OutOrStdout(), display.QueryChecked(draft, planned.Privacy))
		if planned.lacksSize() {
			tell(command, "This budget's sampling rate depends on the fleet's size. To see it:")
			suggest(command, "plan %s --devices N", args[0])
		}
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

	proposal *plan.Proposal
	facts    schemeFacts
	devices  float64 // 0 if unknown
}

// warn says if devices with the default policy under these caps would refuse the
// query, or run out of ε for it. Devices never tell the analyst so themselves.
func (p *plannedQuery) warn(w io.Writer, policyName string, caps fleet.SuggestedPolicy) {
	policy := client.DefaultPolicy()
	policy.MaxEpsilonPerAnswer, policy.MaxEpsilonPerDay = caps.MaxEpsilonPerAnswer, caps.MaxEpsilonPerDay
	affordable, err := p.facts.allowed(policy)
	if err != nil {
		fmt.Fprint(w, display.Wrap(fmt.Sprintf("Warning: a device with %s will refuse this query: %v.", policyName, err)))
		return
	}
	if p.lacksSize() {
		return
	}
	if asked := plan.DailyEpsilon(p.Query, 1, p.Plan.S); asked > affordable {
		fmt.Fprint(w, display.Wrap(fmt.Sprintf("Warning: a device with %s (%s) stops after %s in a day, "+
			"and this query can ask for %s. Use a longer every, a shorter duration or a lower %s.",
			policyName, p.facts.dailyCap(policy), display.Count(int64(affordable), "answer", "answers"), display.Number(asked),
			p.facts.budgetKey)))
	}
}

// lacksSize reports whether the sampling rate depends on a fleet size that is not known.
func (p *plannedQuery) lacksSize() bool {
	b := p.Query.Budget
	return p.devices == 0 && (b.Error != 0 || b.Answers != 0 || b.Bytes != 0)
}
