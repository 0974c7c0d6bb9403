package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/roles/analyst"
	"privapprox/testnet"
)

func testnetCommand() *cobra.Command {
	var config testnet.Config
	command := &cobra.Command{
		Use:   "testnet",
		Short: "Run a whole fleet on this machine, and compare its results with the truth",
		Long: `Starts an aggregator, proxies and clients as real libp2p hosts on loopback, and
replays readings through them as fast as they can answer. With no flags, the
readings are those of a synthetic fleet of smart meters over one day.

With --dashboard it replays at a pace that can be watched in a browser, runs the
queries submitted there too, and stays up until interrupted.

Faults, which can be combined:
  proxy-down            a proxy stops after the first epoch
  proxy-tamper          a proxy alters a fifth of its shares
  proxy-drop            a proxy acknowledges a fifth of its shares and drops them
  proxy-replay          a proxy resends runs, and pads them with old and made-up records
  client-duplicate      a tenth of the devices answer many times
  client-malformed      a tenth of the devices send malformed answers
  restart               nodes of every role restart at random
and for a summed query:
  client-invalid-proof  a tenth of the devices try to count 100 times over
  proxy-alter-sum       a proxy changes its sums, slightly and grossly in turn`,
		Example: `  privapprox testnet --example load
  privapprox testnet --example load --data meters.csv --by hour --timezone CET
  privapprox testnet --dashboard 127.0.0.1:8080
  privapprox testnet --fault proxy-tamper --fault restart
  privapprox testnet --nats nats://127.0.0.1:4222 --aggregators 3
  privapprox testnet --query examples/meters.toml --data meters.csv \
      --device-column household --time-column time`,
		Args: cobra.NoArgs,
	}
	queryFile := command.Flags().String("query", "", "the query `FILE` (default: half-hourly use of the synthetic meters)")
	example := command.Flags().String("example", "", "run the template of this `NAME`: "+strings.Join(templateNames, ", "))
	command.MarkFlagsMutuallyExclusive("query", "example")
	dataFlags(command, &config.Data)
	var profile profileFlags
	byFlag(command, &profile.by)
	command.Flags().Lookup("timezone").Usage = "the `ZONE` of --by, and of times that have none, such as Europe/Brussels (default UTC)"
	countFlag(command, &config.Clients, "clients", "libp2p hosts that the devices are spread over (default 8)")
	countFlag(command, &config.Proxies, "proxies", "proxies, each with its own operator (default 3)")
	countFlag(command, &config.Cells, "cells", "cells, each with that many proxies (default 1)")
	countFlag(command, &config.Shares, "shares", "shares that an answer is split into (default 2)")
	countFlag(command, &config.MinBatch, "min-batch", "fewest answers with which an epoch is published (default 30)")
	command.Flags().StringVar(&config.NATS.URL, "nats", "",
		"keep the aggregators' state on the JetStream server at this `URL`, and delete it at the end")
	countFlag(command, &config.Aggregators, "aggregators", "with --nats, aggregators that share the work (default 1)")
	faults := command.Flags().StringSlice("fault", nil, "make part of the fleet fail or misbehave in this `KIND` of way; can be repeated")
	command.Flags().StringVar(&config.Dashboard.Address, "dashboard", "",
		"serve the dashboard on this `HOST:PORT`, and stay up until interrupted")
	command.Flags().DurationVar(&config.Dashboard.Pace, "pace", time.Second,
		"with --dashboard, the real `DURATION` of an epoch; 0 is as fast as the nodes answer")
	command.Flags().StringVar(&config.Dashboard.Token, "token", "",
		"with --dashboard, the `SECRET` that browsers must show; needed off loopback")
	verbose := command.Flags().Bool("verbose", false, "show the nodes' logs")
	format := windowFormatFlags(command)
	command.MarkFlagsMutuallyExclusive("by", "dashboard")
	command.Flags().SortFlags = false

	command.RunE = func(command *cobra.Command, _ []string) (err error) {
		if config.Dashboard.Address == "" && command.Flags().Changed("pace") {
			return protocol.Invalidf("--pace is for the dashboard; give --dashboard HOST:PORT too")
		}
		profile.timezone = config.Data.Format.Timezone
		if err := profile.check(); err != nil {
			return err
		}
		switch {
		case *queryFile != "":
			config.Query, err = readQuery(*queryFile)
		case *example != "":
			config.Query, err = templateQuery(*example)
		}
		if err != nil {
			return err
		}
		for _, kind := range *faults {
			config.Faults = append(config.Faults, testnet.Fault(kind))
		}
		if *verbose {
			config.Log = slog.New(slog.NewTextHandler(command.ErrOrStderr(), nil))
		}
		return runTestnet(command.Context(), config, profile, format, command.OutOrStdout(), command.ErrOrStderr())
	}
	return command
}

func runTestnet(ctx context.Context, config testnet.Config, profile profileFlags, format *windowFormat,
	stdout, stderr io.Writer) (err error) {
	prose := stdout
	if format.forScripts() {
		prose = stderr
	}
	progress := display.NewProgress(stderr)
	defer progress.Clear()
	config.Progress = func(done, total int) { progress.Show(fmt.Sprintf("epoch %d of %d", done, total)) }
	progress.Show("loading the readings and starting the nodes")
	showLoading(&config.Data.Format, progress, stderr)
	fleet, err := testnet.Start(ctx, config)
	if err != nil {
		return unlessInterrupted(ctx, err)
	}
	defer func() { err = errors.Join(err, fleet.Close()) }()

	setup := fleet.Setup()
	progress.Clear()
	fmt.Fprint(prose, display.TestnetSetup(setup, config.Data.File))
	for _, warning := range setup.Warnings {
		fmt.Fprint(stderr, display.Wrap("Warning: "+warning+"."))
	}
	q := setup.Query.Query
	table := analyst.CSV{Query: q, Truth: true}
	show := func(*estimate.Window) error { return nil } // a profile takes the windows' place
	if profile.by == "" {
		if show, err = format.printer(stdout, table, q.Window); err != nil {
			return err
		}
	}
	publish := func(window *estimate.Window) error {
		return progress.Aside(func() error { return show(window) })
	}
	summarize := func(summary testnet.Summary) error {
		progress.Clear()
		_, err := fmt.Fprint(prose, "\n", display.TestnetSummary(setup, summary))
		return err
	}
	if setup.URL != "" {
		fmt.Fprintf(stderr, "Dashboard: %s\n", setup.URL)
		return fleet.Serve(ctx, publish, func(summary testnet.Summary) error {
			err := summarize(summary)
			if ctx.Err() == nil {
				fmt.Fprint(stderr, "\n", display.Wrap("The first query has ended. The clock stands still unless another query is running; "+
					"past their end the readings repeat, shifted in time. The dashboard stays up until Ctrl-C."))
			}
			return err
		})
	}
	summary, err := fleet.Run(ctx, publish)
	if err == nil && profile.by != "" {
		var windows []*estimate.Window
		if windows, err = fleet.Profile(ctx, profile.by, profile.timezone); err == nil {
			progress.Clear()
			err = format.printProfile(stdout, table, windows)
		}
	}
	if err = unlessInterrupted(ctx, err); err != nil {
		return err
	}
	return summarize(summary)
}

// unlessInterrupted drops the error of a command that is meant to be ended by a signal.
func unlessInterrupted(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return nil
	}
	return err
}
