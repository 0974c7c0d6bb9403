package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/node"
	"privapprox/roles/client"
)

func devicesCommand() *cobra.Command {
	command := parent("devices", "List, remove and restore a gateway's devices",
		"  privapprox devices list\n  privapprox devices remove meter-7")
	command.AddCommand(devicesListCommand(),
		rosterChangeCommand("remove", "Keep a device out of every epoch from the next", client.RemoveDevice, true,
			"Device %q is removed from the next answer on. What it has spent still counts."),
		rosterChangeCommand("restore", "Let a removed device take part again", client.RestoreDevice, false,
			"Device %q takes part again. If its slot has gone to another, it waits for its next row and a free slot."))
	return command
}

func devicesListCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "list",
		Short:   "List the enrolled devices and what each has spent",
		Example: "  privapprox devices list",
		Args:    cobra.NoArgs,
	}
	dir := dirFlag(command)
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		if _, err := node.ReadClientConfig(*dir); err != nil {
			return err
		}
		devices, err := client.ReadDevices(*dir)
		if err != nil {
			return err
		}
		return printList(command, *asJSON, devices, display.Roster(devices))
	}
	return command
}

type rosterChange struct {
	Device  string `json:"device"`
	Removed bool   `json:"removed"`
}

func rosterChangeCommand(verb, short string, change func(dir, id string) error, removed bool, done string) *cobra.Command {
	return onClient(&cobra.Command{
		Use: verb + " ID", Short: short, Example: "  privapprox devices " + verb + " meter-7", Args: cobra.ExactArgs(1),
	}, func(dir string, _ client.Config, args []string) (rosterChange, string, error) {
		return rosterChange{args[0], removed}, display.Wrap(fmt.Sprintf(done, args[0])), change(dir, args[0])
	})
}
