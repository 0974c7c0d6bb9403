package main

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/node"
	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/wire"
	"privapprox/roles/analyst"
)

func queryWatchCommand(dir *string) *cobra.Command {
	command := &cobra.Command{
		Use:   "watch NAME",
		Short: "Print a query's windows as they are published",
		Long: `Starts with the latest published window, or with the first if the query has
ended. Goes on until the query ends, or Ctrl-C, and outlasts a restart of the
aggregator. NAME may also be a query's ID.`,
		Example: "  privapprox query watch half-hourly-use\n  privapprox query watch half-hourly-use --windows 4 --csv > use.csv",
		Args:    cobra.ExactArgs(1),
	}
	var limit int
	countFlag(command, &limit, "windows", "end after this many windows")
	format := windowFormatFlags(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		return asAnalyst(command, *dir, func(a *node.Analyst) error {
			return unlessInterrupted(command.Context(), watchQuery(command, a, args[0], limit, format))
		})
	}
	return command
}

func watchQuery(command *cobra.Command, a *node.Analyst, name string, limit int, format *windowFormat) error {
	status, err := findQuery(command.Context(), a, name)
	if err != nil {
		return err
	}
	start := analyst.WatchOptions{Last: 1}
	if status.State.Ended() {
		start.After = status.Query.Start(status.Plan.First)
	}
	fmt.Fprint(command.ErrOrStderr(), display.Watching(status))
	show, err := format.printer(command.OutOrStdout(), analyst.CSV{Query: status.Query}, status.Query.Window)
	if err != nil {
		return err
	}
	shown := 0
	for window, err := range a.Watch(command.Context(), status.ID.String(), start) {
		if err != nil {
			return err
		}
		if err := show(window); err != nil {
			return err
		}
		shown++
		if shown == limit {
			return nil
		}
	}
	fmt.Fprintf(command.ErrOrStderr(), "The query has ended; %s shown.\n", display.Count(shown, "window", "windows"))
	return nil
}

// findQuery returns the query with that ID, or else the newest with that name.
func findQuery(ctx context.Context, a *node.Analyst, name string) (*wire.QueryStatus, error) {
	queries, err := a.List(ctx)
	if err != nil {
		return nil, err
	}
	slices.Reverse(queries)
	i := slices.IndexFunc(queries, func(q wire.QueryStatus) bool { return q.ID.String() == name })
	if i < 0 {
		i = slices.IndexFunc(queries, func(q wire.QueryStatus) bool { return q.Name == name })
	}
	if i < 0 {
		return nil, protocol.Invalidf(`there is no query %q; "privapprox query list" shows those that exist`, name)
	}
	return &queries[i], nil
}

// windowFormat is the choice between charts, --json and --csv.
type windowFormat struct{ json, csv *bool }

func windowFormatFlags(command *cobra.Command) *windowFormat {
	format := &windowFormat{jsonFlag(command), command.Flags().Bool("csv", false, "print CSV, one row for each window and bucket or figure")}
	command.MarkFlagsMutuallyExclusive("json", "csv")
	return format
}

// printer writes the format's header, and returns what prints each window of
// the table's query. A whole window has this length, or 0 if there is just one.
func (f *windowFormat) printer(w io.Writer, table analyst.CSV, length protocol.Duration) (func(*estimate.Window) error, error) {
	if *f.json {
		return func(window *estimate.Window) error { return printJSON(w, window) }, nil
	}
	header := ""
	text := display.NewSeries(table.Query, length).Next
	if *f.csv {
		header = table.Header()
		text = table.Rows
	}
	_, err := io.WriteString(w, header)
	return func(window *estimate.Window) error {
		_, err := io.WriteString(w, text(window))
		return err
	}, err
}

// forScripts reports whether standard output must hold nothing but the windows.
func (f *windowFormat) forScripts() bool { return *f.json || *f.csv }

// printProfile prints the windows of a folded history.
func (f *windowFormat) printProfile(w io.Writer, table analyst.CSV, windows []*estimate.Window) error {
	if !f.forScripts() {
		_, err := io.WriteString(w, display.Profile(windows, table.Query))
		return err
	}
	table.Profile = true
	show, err := f.printer(w, table, 0)
	for i := 0; err == nil && i < len(windows); i++ {
		err = show(windows[i])
	}
	return err
}
