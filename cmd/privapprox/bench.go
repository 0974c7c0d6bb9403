package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/testnet"
)

func benchCommand() *cobra.Command {
	var config testnet.BenchConfig
	command := &cobra.Command{
		Use:   "bench",
		Short: "Measure what this machine can carry in each role",
		Long: `Drives the real role code, with every check and every sync to disk, and runs a
baseline by turns with it: the least that this machine needs for the same
bytes. A ratio of 1 would be the machine's limit. The full run takes minutes.`,
		Example: "  privapprox bench --quick",
		Args:    cobra.NoArgs,
	}
	command.Flags().BoolVar(&config.Quick, "quick", false, "take fewer turns, on smaller inputs")
	command.Flags().StringVar(&config.Dir, "disk", "", "a `FOLDER` on the disk to measure (default: the temporary folder)")
	asJSON := jsonFlag(command)

	command.RunE = func(command *cobra.Command, _ []string) error {
		stdout := command.OutOrStdout()
		progress := display.NewProgress(command.ErrOrStderr())
		defer progress.Clear()
		config.Starting = func(name string) { progress.Show("measuring " + name) }
		var all []testnet.Measurement
		err := testnet.Bench(command.Context(), config, func(m testnet.Measurement) error {
			all = append(all, m)
			return progress.Aside(func() error {
				return printResult(command, *asJSON, m, display.Measurement(m, len(all) == 1))
			})
		})
		progress.Clear()
		if err == nil && !*asJSON {
			_, err = fmt.Fprint(stdout, "\n", display.Capacity(all))
		}
		return err
	}
	return command
}
