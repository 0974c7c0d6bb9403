package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/node"
	"privapprox/protocol/plan"
)

func queryCommand() *cobra.Command {
	command := parent("query", "Ask a fleet a question, and follow the results",
		"  privapprox query submit examples/meters.toml\n  privapprox query watch half-hourly-use")
	dir := dirFlag(command)
	command.AddCommand(queryNewCommand(), queryCheckCommand(dir), querySubmitCommand(dir), queryListCommand(dir),
		queryStopCommand(dir), queryWatchCommand(dir), queryHistoryCommand(dir))
	return command
}

// asAnalyst runs ask with the analyst of a state folder.
func asAnalyst(command *cobra.Command, dir string, ask func(*node.Analyst) error) error {
	analyst, err := node.OpenAnalyst(dir, nodeOptions(command))
	if err != nil {
		return err
	}
	return errors.Join(ask(analyst), analyst.Close())
}

func querySubmitCommand(dir *string) *cobra.Command {
	command := &cobra.Command{
		Use:     "submit FILE",
		Short:   "Sign a query and start it, from the next epoch",
		Example: "  privapprox query submit examples/meters.toml",
		Args:    cobra.ExactArgs(1),
	}
	asJSON := jsonFlag(command)
	checkSchema := schemaFlag(command, dir, syncTime)
	command.RunE = func(command *cobra.Command, args []string) error {
		planned, err := planQuery(args[0], plan.Fleet{MinBatch: 1}) // the aggregator knows the real one
		if err != nil {
			return err
		}
		if err := checkSchema(args[0], planned.Query); err != nil {
			return err
		}
		return asAnalyst(command, *dir, func(analyst *node.Analyst) error {
			status, err := analyst.Submit(command.Context(), planned.Query)
			if err != nil {
				return err
			}
			planned.warn(command.ErrOrStderr(), "the fleet's suggested policy", analyst.Manifest().Policy)
			return printResult(command, *asJSON, display.WithDue(status), display.Submitted(status, *dir))
		})
	}
	return command
}

func queryListCommand(dir *string) *cobra.Command {
	command := &cobra.Command{
		Use:     "list",
		Short:   "Show the fleet's queries, oldest first",
		Example: "  privapprox query list",
		Args:    cobra.NoArgs,
	}
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		return asAnalyst(command, *dir, func(analyst *node.Analyst) error {
			queries, err := analyst.List(command.Context())
			if err != nil {
				return err
			}
			if !*asJSON {
				_, err = fmt.Fprint(command.OutOrStdout(), display.QueryList(queries))
				return err
			}
			for i := range queries {
				if err := printJSON(command.OutOrStdout(), display.WithDue(&queries[i])); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return command
}

func queryStopCommand(dir *string) *cobra.Command {
	command := &cobra.Command{
		Use:     "stop NAME",
		Short:   "End one of your queries, and keep its results",
		Example: "  privapprox query stop half-hourly-use",
		Args:    cobra.ExactArgs(1),
	}
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		return asAnalyst(command, *dir, func(analyst *node.Analyst) error {
			status, err := analyst.Stop(command.Context(), args[0])
			if err != nil {
				return err
			}
			return printResult(command, *asJSON, display.WithDue(status), display.QueryStopped(status))
		})
	}
	return command
}
