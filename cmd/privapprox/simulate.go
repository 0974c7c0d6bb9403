package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/testnet"
)

func simulateCommand() *cobra.Command {
	var config testnet.SimulateConfig
	command := &cobra.Command{
		Use:   "simulate --query FILE",
		Short: "See how accurate a query would be, over many runs without a network",
		Long: `Runs a query many times through the real SQL, buckets, planner, mechanism and
estimator, and compares the estimates with the truth. The same seed gives the
same result.`,
		Example: `  privapprox simulate --query examples/meters.toml
  privapprox simulate --query examples/meters.toml --data meters.csv \
      --device-column household --runs 1000 --json`,
		Args: cobra.NoArgs,
	}
	queryFile := command.Flags().String("query", "", "the query `FILE`")
	cobra.CheckErr(command.MarkFlagRequired("query"))
	dataFlags(command, &config.Data)
	countFlag(command, &config.Runs, "runs", "times to replay the data (default 100)")
	countFlag(command, &config.Batches, "batches", "batches an epoch of a summed query, each with its own noise (default 1)")
	seedFlag(command, &config.Seed)
	asJSON := jsonFlag(command)
	command.Flags().SortFlags = false

	command.RunE = func(command *cobra.Command, _ []string) (err error) {
		if config.Query, err = readQuery(*queryFile); err != nil {
			return err
		}
		progress := display.NewProgress(command.ErrOrStderr())
		config.Progress = func(done, total int) { progress.Show(fmt.Sprintf("run %d of %d", done, total)) }
		progress.Show("loading the readings and running the SQL")
		showLoading(&config.Data.Format, progress, command.ErrOrStderr())
		result, err := testnet.Simulate(command.Context(), config)
		progress.Clear()
		if err != nil {
			return err
		}
		if *asJSON {
			fmt.Fprint(command.ErrOrStderr(), display.TooFewWindows(result))
			return printJSON(command.OutOrStdout(), result)
		}
		_, err = fmt.Fprint(command.OutOrStdout(), display.Simulation(result, config.Query, config.Data.File))
		return err
	}
	return command
}

func seedFlag(command *cobra.Command, seed *uint64) {
	command.Flags().Uint64Var(seed, "seed", 1, "seed the sampling and the noise with `N`")
}
