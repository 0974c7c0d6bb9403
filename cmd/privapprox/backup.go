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
	dir, asJSON := dirFlag(command), jsonFlag(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		if err := node.Backup(command.Context(), *dir, args[0]); err != nil {
			return err
		}
		tell(command, "Made the backup. It holds the folder's keys, fleet.key too if that is there, so keep it secret. To restore, stop the aggregator and run it from the copy:")
		suggest(command, "run --dir %s", args[0])
		if *asJSON {
			return printJSON(command.OutOrStdout(), map[string]string{"backup": args[0]})
		}
		return nil
	}
	return command
}
