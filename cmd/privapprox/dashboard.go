package main

import (
	"errors"

	"github.com/spf13/cobra"

	"privapprox/node"
	"privapprox/node/dashboard"
)

func dashboardCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "dashboard",
		Short: "Show live results in a browser, and write queries there",
		Long: `Serves a page that acts with this folder's analyst key, until interrupted. Any
address but loopback needs a token; give it as PRIVAPPROX_TOKEN, which keeps it
out of the list of processes.`,
		Example: "  privapprox dashboard --listen 127.0.0.1:8080",
		Args:    cobra.NoArgs,
	}
	dir := dirFlag(command)
	asJSON := jsonFlag(command)
	listen := command.Flags().String("listen", "127.0.0.1:8080", "the `HOST:PORT` to serve on")
	token := command.Flags().String("token", "", "a `SECRET` that every request must carry")

	command.RunE = func(command *cobra.Command, _ []string) error {
		return asAnalyst(command, *dir, func(analyst *node.Analyst) (err error) {
			server, err := dashboard.Listen(*listen, *token)
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, server.Close()) }()
			server.Serve(dashboard.Options{Analyst: analyst.Analyst})
			text := "The dashboard is at " + server.URL() + "\n"
			if err := printResult(command, *asJSON, map[string]string{"url": server.URL()}, text); err != nil {
				return err
			}
			<-command.Context().Done()
			return nil
		})
	}
	return command
}
