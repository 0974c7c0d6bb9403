package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/node"
	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/wire"
	"privapprox/roles/analyst"
)

func queryHistoryCommand(dir *string) *cobra.Command {
	command := &cobra.Command{
		Use:   "history NAME",
		Short: "Answer a query over a past range, from its stored epochs",
		Long: `Works for running and ended queries, and costs devices nothing. A TIME is
2026-03-01T12:00:00Z, a date (midnight UTC), or how long ago, such as 7d.
NAME may also be a query's ID.`,
		Example: "  privapprox query history half-hourly-use --from 7d --step 1d\n" +
			"  privapprox query history load --from 28d --by hour --timezone Europe/Zurich\n" +
			"  privapprox query history half-hourly-use --from 2026-01-01 --sample 0.1 --csv",
		Args: cobra.ExactArgs(1),
	}
	var asked historyFlags
	flags := command.Flags()
	flags.StringVar(&asked.from, "from", "", "start at this `TIME` (default: the oldest epoch)")
	flags.StringVar(&asked.to, "to", "", "end before this `TIME` (default: the last closed epoch's end)")
	flags.StringVar(&asked.step, "step", "", "give a window for each `DURATION` (default: one in all)")
	byFlag(command, &asked.by)
	flags.StringVar(&asked.timezone, "timezone", "", "with --by, the `ZONE` of the hours and days, such as Europe/Zurich (default UTC)")
	command.MarkFlagsMutuallyExclusive("step", "by")
	flags.Float64Var(&asked.sample, "sample", 1, "read this random `FRACTION` of each step's epochs")
	flags.StringVar(&asked.within, "within", "", "sample so as to finish in about this `DURATION`")
	format := windowFormatFlags(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		h, err := asked.request(time.Now())
		if err != nil {
			return err
		}
		if asked.by == "" && asked.timezone != "" {
			tell(command, "--timezone has no effect without --by; times are in UTC.")
		}
		return asAnalyst(command, *dir, func(a *node.Analyst) error { return printHistory(command, a, args[0], h, format) })
	}
	return command
}

func printHistory(command *cobra.Command, a *node.Analyst, name string, h wire.History, format *windowFormat) error {
	status, err := findQuery(command.Context(), a, name)
	if err != nil {
		return err
	}
	table := analyst.CSV{Query: status.Query}
	var profile []*estimate.Window
	show := func(window *estimate.Window) error {
		if window.Profile == nil {
			return errors.New("the aggregator did not fold the history; upgrade it, or leave out --by")
		}
		profile = append(profile, window)
		return nil
	}
	if h.By == "" {
		if show, err = format.printer(command.OutOrStdout(), table, h.Step); err != nil {
			return err
		}
	}
	explain := func(note string) { fmt.Fprint(command.ErrOrStderr(), display.Wrap(display.Clean(note))) }
	for window, err := range a.ExplainedHistory(command.Context(), status.ID.String(), h, explain) {
		if err != nil {
			return err
		}
		if err := show(window); err != nil {
			return err
		}
	}
	if h.By == "" {
		return nil
	}
	return format.printProfile(command.OutOrStdout(), table, profile)
}

// profileFlags ask for windows folded by hour or weekday.
type profileFlags struct{ by, timezone string }

func byFlag(command *cobra.Command, by *string) {
	command.Flags().StringVar(by, "by", "", "fold the epochs into a profile by this `PERIOD`: hour or weekday")
}

func (f profileFlags) check() error {
	if f.by != "" && f.by != estimate.ByHour && f.by != estimate.ByWeekday {
		return protocol.Invalidf("--by is %.40q; use hour or weekday", f.by)
	}
	if _, err := time.LoadLocation(f.timezone); f.by != "" && (err != nil || f.timezone == "Local") {
		return protocol.Invalidf("--timezone: %.40q is no known zone; use a name such as Europe/Zurich", f.timezone)
	}
	return nil
}

type historyFlags struct {
	profileFlags

	from, to, step, within string
	sample                 float64
}

func (f historyFlags) request(now time.Time) (h wire.History, err error) {
	h.Sample = f.sample
	if f.by != "" {
		h.By = f.by
		h.Timezone = f.timezone
	}
	if err := f.check(); err != nil {
		return h, err
	}
	if !(f.sample > 0 && f.sample <= 1) {
		return h, protocol.Invalidf("--sample is %v; use a fraction above 0 and up to 1, such as 0.1", f.sample)
	}
	if h.From, err = parseMoment("--from", f.from, now); err != nil {
		return h, err
	}
	if h.To, err = parseMoment("--to", f.to, now); err != nil {
		return h, err
	}
	if h.Step, err = parseLength("--step", f.step); err != nil {
		return h, err
	}
	h.Within, err = parseLength("--within", f.within)
	return h, err
}

// parseMoment reads a time, a date or a duration ago. Empty text is the zero time.
func parseMoment(flag, text string, now time.Time) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil && t.UTC().Year() > 1 && t.UTC().Year() <= 9999 {
			return t.UTC(), nil
		}
	}
	if ago, err := protocol.ParseDuration(text); err == nil {
		return now.Add(-ago.Std()).UTC(), nil
	}
	return time.Time{}, protocol.Invalidf(`%s: %.40q is not a time; write "2026-03-01T12:00:00Z", `+
		`a date such as "2026-03-01", or how long ago, such as "7d"`, flag, text)
}

// parseLength reads a duration above zero. Empty text is zero.
func parseLength(flag, text string) (protocol.Duration, error) {
	if text == "" {
		return 0, nil
	}
	d, err := protocol.ParseDuration(text)
	if err != nil {
		return 0, protocol.Invalidf("%s: %w", flag, err)
	}
	if d == 0 {
		return 0, protocol.Invalidf("%s is zero; give a longer duration, or leave it out", flag)
	}
	return d, nil
}
