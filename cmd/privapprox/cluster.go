package main

import (
	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/node"
)

func clusterCommand() *cobra.Command {
	command := parent("cluster", "Move an aggregator into a NATS cluster",
		"  privapprox cluster migrate --nats nats://nats1.example.org:4222")
	command.AddCommand(migrateCommand())
	return command
}

func migrateCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "migrate --nats URL",
		Short: "Copy a stopped aggregator's queries and history into NATS",
		Long: `Copies a single aggregator's queries, history and open runs into a NATS JetStream
cluster, then writes the URL to its config.toml. Stop the aggregator first;
proxies keep their runs meanwhile. If the command fails, run it again.

Credentials and TLS settings are read from [aggregator.nats] in config.toml.`,
		Example: "  privapprox cluster migrate --dir fleet --nats nats://nats1.example.org:4222",
		Args:    cobra.NoArgs,
	}
	var url string
	dir := dirFlag(command)
	asJSON := jsonFlag(command)
	natsFlag(command, &url)
	_ = command.MarkFlagRequired("nats") // it exists

	command.RunE = func(command *cobra.Command, _ []string) error {
		done, err := node.Migrate(command.Context(), *dir, url)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(command.OutOrStdout(), done)
		}
		tell(command, "Copied %s and %s into the cluster. Start this aggregator, and invite more:",
			display.Count(done.Queries, "query", "queries"), display.Count(done.Epochs, "epoch", "epochs"))
		suggest(command, "run --dir %s", *dir)
		suggest(command, "invite --dir %s --role aggregator", *dir)
		return nil
	}
	return command
}
