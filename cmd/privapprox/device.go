package main

import (
	"time"

	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/node"
	"privapprox/protocol"
	"privapprox/roles/client"
)

// onClient gives a command --dir and --json, and runs it on a client's folder.
// It prints the result that run returns, or else the text.
func onClient[Result any](command *cobra.Command,
	run func(dir string, config client.Config, args []string) (Result, string, error)) *cobra.Command {
	dir := dirFlag(command)
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		config, err := node.ReadClientConfig(*dir)
		if err != nil {
			return err
		}
		result, text, err := run(*dir, config.Client, args)
		if err != nil {
			return err
		}
		return printResult(command, *asJSON, result, text)
	}
	return command
}

func previewCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "preview FILE",
		Short: "Show what a query would read and reveal, and send nothing",
		Long: `Run a query file on this client's readings, and show the policy's verdict, the
rows read, the true bucket, what would leave the device and the cost. Nothing is
sent or charged.`,
		Example: "  privapprox preview query.toml\n  privapprox preview query.toml --device meter-7 --at 2026-03-01T12:00:00Z",
		Args:    cobra.ExactArgs(1),
	}
	device := command.Flags().String("device", "", "the `ID` of a gateway's device (default: the first)")
	at := command.Flags().String("at", "", "a `TIME` in the epoch (default: the last complete epoch)")
	return onClient(command, func(dir string, config client.Config, args []string) (*client.Preview, string, error) {
		q, err := readQuery(args[0])
		if err != nil {
			return nil, "", err
		}
		options := client.PreviewOptions{Now: time.Now(), Device: *device}
		if *at != "" {
			if options.At, err = time.Parse(time.RFC3339, *at); err != nil {
				return nil, "", protocol.Invalidf("--at %q is not a time with a zone; write it as 2026-03-01T12:00:00Z", *at)
			}
		}
		preview, err := client.NewPreview(command.Context(), dir, config, q, options)
		if err != nil {
			return nil, "", err
		}
		return preview, display.Preview(preview), nil
	})
}

func ledgerCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "ledger",
		Short:   "Show what was answered, for whom, and how much ε is left",
		Example: "  privapprox ledger\n  privapprox ledger --device meter-7 --json",
		Args:    cobra.NoArgs,
	}
	device := command.Flags().String("device", "", "the `ID` of a device (default: the one that spent most)")
	return onClient(command, func(dir string, _ client.Config, _ []string) (*client.Ledger, string, error) {
		ledger, err := client.ReadLedger(dir, *device)
		if err != nil {
			return nil, "", err
		}
		return ledger, display.Ledger(ledger), nil
	})
}

type pauseResult struct {
	Paused bool `json:"paused"`
}

func pauseCommand() *cobra.Command {
	return onClient(&cobra.Command{
		Use:     "pause",
		Short:   "Stop answering at once, until resume",
		Example: "  privapprox pause",
		Args:    cobra.NoArgs,
	}, func(dir string, _ client.Config, _ []string) (pauseResult, string, error) {
		text := `Paused. No share is sent, not even a queued one, until "privapprox resume".`
		return pauseResult{true}, display.Wrap(text), client.Pause(dir, time.Now())
	})
}

func resumeCommand() *cobra.Command {
	return onClient(&cobra.Command{
		Use:     "resume",
		Short:   "Answer again, though never for the paused time",
		Example: "  privapprox resume",
		Args:    cobra.NoArgs,
	}, func(dir string, _ client.Config, _ []string) (pauseResult, string, error) {
		text := "Resumed. Each query is answered again from its first epoch that reads no row of the paused time."
		if !client.Paused(dir) {
			text = "The client is not paused."
		}
		return pauseResult{false}, display.Wrap(text), client.Resume(dir, time.Now())
	})
}
