package main

import (
	"github.com/spf13/cobra"

	"privapprox/node"
)

func runCommands() []*cobra.Command { return []*cobra.Command{runCommand()} }

func runCommand() *cobra.Command {
	command := &cobra.Command{Use: "run", Short: "Run the node of a state folder", Example: "  privapprox run --dir proxy", Args: cobra.NoArgs}
	dir := dirFlag(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		options := nodeOptions(command)
		n, err := node.Start(*dir, options)
		if err != nil {
			return err
		}
		options.Log.Info("running", "id", n.Host().ID())
		<-command.Context().Done()
		return n.Close()
	}
	return command
}
