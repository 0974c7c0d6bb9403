package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/node"
)

func statusCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "status",
		Short:   "Show whether a node is working, idle, broken or stopped",
		Example: "  privapprox status --dir proxy",
		Args:    cobra.NoArgs,
	}
	dir := dirFlag(command)
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		status, err := node.ReadStatus(command.Context(), *dir)
		if err != nil {
			return err
		}
		return printResult(command, *asJSON, status, display.NodeStatus(status, time.Now()))
	}
	return command
}

func doctorCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "doctor",
		Short: "Check a node, and say how to fix what is wrong",
		Long: `Check a node's config, keys, disk, peers, address and clock, and a client's
certificate, policy and readings. The node need not be running. The exit code
is 1 if there is a problem; a warning leaves it at 0.`,
		Example: "  privapprox doctor --dir meter",
		Args:    cobra.NoArgs,
	}
	dir := dirFlag(command)
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		findings, err := node.Diagnose(command.Context(), *dir, nodeOptions(command))
		if err != nil {
			return err
		}
		problems := 0
		for _, finding := range findings {
			if finding.Severity == node.Problem {
				problems++
			}
			if err := printResult(command, *asJSON, finding, display.Finding(finding)); err != nil {
				return err
			}
		}
		if problems > 0 {
			return fmt.Errorf("found %s", display.Count(problems, "problem", "problems"))
		}
		return nil
	}
	return command
}
