package main

import (
	"github.com/spf13/cobra"

	"privapprox/node"
)

func backupCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "backup DESTINATION",
		Short:   "Copy a single aggregator's state to a new folder, while it runs",
		Example: "  privapprox backup fleet-2026-01-12 --dir fleet",
		Args:    cobra.ExactArgs(1),
	}
	dir := dirFlag(command)
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		if err := node.Backup(command.Context(), *dir, args[0]); err != nil {
			return err
		}
		tell(command, "Made the backup. It holds the folder's keys, fleet.key too if that is there, "+
			"so keep it secret. To restore, stop the aggregator and run it from the copy:")
		suggest(command, "run --dir %s", args[0])
		return printResult(command, *asJSON, map[string]string{"backup": args[0]}, "")
	}
	return command
}

func recoverCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "recover",
		Short: "Let a stopped aggregator go on from older or lost state",
		Long: `Tells a stopped aggregator that its state is older than what the fleet has seen:
its files were put back from a copy or deleted, or NATS has lost data. At its next
start it goes on with what is left, and drops the runs of queries that it lacks.
New invites keep clear of the slots that lost ones may hold.

A folder made by "privapprox backup" does not need this.`,
		Example: "  privapprox recover --dir fleet",
		Args:    cobra.NoArgs,
	}
	dir := dirFlag(command)
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		if err := node.Recover(*dir); err != nil {
			return err
		}
		tell(command, "The aggregator will go on with the state that is left. Start it, then see which queries to submit or stop again:")
		suggest(command, "run --dir %s", *dir)
		suggest(command, "query list --dir %s", *dir)
		return printResult(command, *asJSON, map[string]string{"dir": *dir}, "")
	}
	return command
}
