package main

import (
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/protocol"
	"privapprox/testnet/paper"
)

func paperCommand() *cobra.Command {
	var config paper.Config
	command := &cobra.Command{
		Use:   "paper",
		Short: "Rerun the experiments of the PrivApprox paper, and plot them",
		Long: `Reruns the experiments of the PrivApprox technical report on this code, and
prints each beside what the report says. It takes about a minute.`,
		Example: `  privapprox paper --quick
  privapprox paper --out plots --meters meters.csv --taxis trips.csv`,
		Args: cobra.NoArgs,
	}
	flags := command.Flags()
	out := flags.String("out", "", "write an SVG plot of each figure into this `DIR`")
	flags.StringVar(&config.Meters, "meters", "", "a `FILE` with the columns household, time and kwh")
	flags.StringVar(&config.Taxis, "taxis", "", "a `FILE` with the columns taxi, pickup and miles")
	flags.BoolVar(&config.Quick, "quick", false, "make few runs, for a rough result in seconds")
	seedFlag(command, &config.Seed)
	asJSON := jsonFlag(command)
	flags.SortFlags = false

	command.RunE = func(command *cobra.Command, _ []string) error {
		if *out != "" {
			if err := os.MkdirAll(*out, 0o750); err != nil {
				return protocol.Invalidf("--out needs a folder that can be written: %w", err)
			}
		}
		return paper.Run(command.Context(), config, func(figure paper.Figure) error {
			if plot := figure.SVG(); *out != "" && plot != nil {
				if err := os.WriteFile(filepath.Join(*out, figure.Name+".svg"), plot, 0o644); err != nil {
					return err
				}
			}
			return printResult(command, *asJSON, figure, display.Figure(figure)+"\n")
		})
	}
	return command
}
