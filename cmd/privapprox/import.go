package main

import (
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/protocol"
	"privapprox/roles/client/readings"
)

func importCommand() *cobra.Command {
	var options readings.ImportOptions
	command := &cobra.Command{
		Use:   "import FILE|- --db FILE",
		Short: "Add a file of readings to a device's database",
		Long: `Reads CSV, TSV, JSON Lines, a JSON array or InfluxDB line protocol, gzipped or
not, and says what it understood. Rows that the table has are not added again,
and a failed import changes nothing. "-" is standard input.

With --table labels the file has a row for each device and needs no time. It
replaces the labels that it has columns for.`,
		Example: `  privapprox import meter.csv --db readings.db
  privapprox import export.csv --db readings.db --time-column Date,Time \
      --timezone Europe/Brussels --date-order dmy
  privapprox import heating.csv --db readings.db --table labels`,
		Args: cobra.ExactArgs(1),
	}
	database := command.Flags().String("db", "", "the SQLite `FILE` to add to, made if need be")
	cobra.CheckErr(command.MarkFlagRequired("db"))
	command.Flags().StringVar(&options.Table, "table", "readings", "the table's `NAME`")
	formatFlags(command, &options)
	asJSON := jsonFlag(command)
	command.Flags().SortFlags = false

	command.RunE = func(command *cobra.Command, args []string) error {
		in := command.InOrStdin()
		options.Name = "standard input"
		if args[0] != "-" {
			file, err := os.Open(args[0])
			if err != nil {
				return protocol.Invalidf("cannot read the readings: %w", err)
			}
			defer file.Close()
			if info, err := file.Stat(); err == nil && info.IsDir() {
				return protocol.Invalidf("%s is a folder; name a file in it", args[0])
			}
			in = file
			options.Name = args[0]
		}
		progress := display.NewProgress(command.ErrOrStderr())
		options.Progress = func(p readings.ImportProgress) {
			if p.Report == nil {
				progress.Show(display.ImportProgress(p))
			}
		}
		report, err := readings.Import(command.Context(), in, *database, options)
		progress.Clear()
		if err != nil {
			return err
		}
		return printResult(command, *asJSON, report, display.Import(report))
	}
	return command
}

// formatFlags say how to read a file of readings.
func formatFlags(command *cobra.Command, options *readings.ImportOptions) {
	flags := command.Flags()
	flags.StringVar(&options.DeviceColumn, "device-column", "", "the `COLUMN` that names each row's device (default device)")
	flags.StringSliceVar(&options.TimeColumns, "time-column", nil, "the `COLUMN` with each row's time, or DATE,TIME (default: detected)")
	flags.StringVar(&options.Timezone, "timezone", "", "the `ZONE` of times that have none, such as Europe/Brussels (default UTC)")
	flags.StringVar(&options.DateOrder, "date-order", "", "the `ORDER` in dates such as 01/02/03: dmy, mdy or ymd")
	flags.StringVar(&options.Decimal, "decimal", "", "the decimal `MARK` in numbers such as 1,234: point or comma")
	flags.StringVar(&options.Encoding, "encoding", "", "the code page's `NAME`, such as windows-1250 (default: detected)")
	skip := flags.Bool("skip-bad-rows", false, "report each bad row and go on without it")
	command.PreRun = func(command *cobra.Command, _ []string) {
		if *skip {
			options.SkipBadRow = func(err error) { fmt.Fprintln(command.ErrOrStderr(), "skipped", display.Clean(err.Error())) }
		}
	}
}

// showLoading has a replay's import show its progress, and then what it understood.
func showLoading(options *readings.ImportOptions, progress *display.Progress, stderr io.Writer) {
	options.Progress = func(p readings.ImportProgress) {
		if p.Report == nil {
			progress.Show(display.ImportProgress(p))
			return
		}
		_ = progress.Aside(func() error {
			_, err := fmt.Fprint(stderr, display.Understood(p.Report))
			return err
		})
	}
}
