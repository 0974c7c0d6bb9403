package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"privapprox/protocol/tomlfile"
)

// root is the command tree.
type root struct {
	*cobra.Command
	// started is set once the command line has been accepted. Any error before
	// that is one of usage.
	started bool
}

func newRoot() *root {
	r := &root{Command: &cobra.Command{
		Use:   "privapprox",
		Short: "Private stream analytics for device fleets",
		Long: `Ask a SQL question of a fleet of devices, and get a live histogram with error
bars. No reading leaves its client, which is a device or its gateway. Each
answer is randomized there, and its sender is hidden unless the servers'
operators collude. Answers add up, and can reveal a fact that never changes.

Any flag can also be set in the environment: --device-column is
PRIVAPPROX_DEVICE_COLUMN. Exit codes: 0 done, 1 failed, 2 wrong usage or input.`,
		Example:       "  privapprox testnet",
		SilenceErrors: true,
		SilenceUsage:  true,
	}}
	r.PersistentPreRunE = func(command *cobra.Command, _ []string) error {
		err := applyEnvironment(command.Flags())
		if err == nil {
			err = errors.Join(command.ValidateRequiredFlags(), command.ValidateFlagGroups())
		}
		r.started = err == nil
		return err
	}
	r.SetFlagErrorFunc(suggestFlag)
	cobra.EnableCommandSorting = false
	r.addGroup("Try it:", testnetCommand(), simulateCommand(), planCommand(), benchCommand(), paperCommand())
	r.addGroup("Build a fleet:", initCommand(), inviteCommand(), joinCommand(), fleetCommand(), clusterCommand())
	r.addGroup("Run a node:", runCommand(), statusCommand(), doctorCommand(), systemdCommand(), versionCommand(),
		backupCommand(), recoverCommand())
	r.addGroup("Own a device:", previewCommand(), ledgerCommand(), pauseCommand(), resumeCommand(), devicesCommand())
	r.addGroup("Ask:", schemaCommand(), queryCommand(), dashboardCommand())
	r.addGroup("Bring data:", importCommand())
	return r
}

func (r *root) addGroup(title string, commands ...*cobra.Command) {
	r.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, command := range commands {
		command.GroupID = title
		r.AddCommand(command)
	}
}

// applyEnvironment gives each flag that the command line left out the value of
// its PRIVAPPROX_ variable.
func applyEnvironment(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(flag *pflag.Flag) {
		name := "PRIVAPPROX_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
		if value := os.Getenv(name); value != "" && !flag.Changed {
			if failure := flags.Set(flag.Name, value); failure != nil {
				err = errors.Join(err, fmt.Errorf("%s: %w", name, failure))
			}
		}
	})
	return err
}

func suggestFlag(command *cobra.Command, err error) error {
	var unknown *pflag.NotExistError
	if !errors.As(err, &unknown) {
		return err
	}
	var names []string
	command.Flags().VisitAll(func(flag *pflag.Flag) { names = append(names, flag.Name) })
	if nearest := tomlfile.Nearest(unknown.GetSpecifiedName(), names); nearest != "" {
		return fmt.Errorf("%w; did you mean --%s?", err, nearest)
	}
	return err
}
