package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/node"
	"privapprox/protocol/fleet"
	"privapprox/roles/analyst"
)

// ownerFolder is where a command finds the fleet key.
type ownerFolder struct{ dir, key *string }

func ownerFlags(command *cobra.Command) ownerFolder {
	return ownerFolder{dirFlag(command), fleetKeyFlag(command)}
}

func fleetKeyFlag(command *cobra.Command) *string {
	return command.PersistentFlags().String("fleet-key", "", "the fleet key's `FILE` (default: fleet.key in --dir)")
}

func (f ownerFolder) open(command *cobra.Command) (*node.Owner, error) {
	options := nodeOptions(command)
	options.FleetKey = *f.key
	return node.OpenOwner(*f.dir, options)
}

// syncTime is how long a change waits for an aggregator that may be down.
const syncTime = 8 * time.Second

// change runs do with the fleet key. Away from the aggregator's folder, it
// first catches up with the aggregator, and afterwards, if do alters anything,
// hands that over. An aggregator that is down stops neither.
func (f ownerFolder) change(command *cobra.Command, alters bool, do func(*node.Owner) error) (err error) {
	owner, err := f.open(command)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, owner.Close()) }()
	if !owner.Remote() {
		return do(owner)
	}
	sync := func() error {
		ctx, cancel := context.WithTimeout(command.Context(), syncTime)
		defer cancel()
		return owner.Sync(ctx)
	}
	unsynced := sync()
	if unsynced != nil && !errors.Is(unsynced, analyst.ErrUnreachable) {
		return unsynced
	}
	if err := do(owner); err != nil || !alters {
		return err
	}
	if unsynced == nil {
		unsynced = sync()
	}
	if unsynced != nil {
		tellUnsynced(command, *f.dir, unsynced)
	}
	return nil
}

func tellUnsynced(command *cobra.Command, dir string, why error) {
	tell(command, "The change is saved here, but the aggregator does not have it yet: %v. When it is up, run:", why)
	suggest(command, "fleet sync --dir %s", dir)
}

func fleetCommand() *cobra.Command {
	command := parent("fleet", "List and change the fleet's members", "  privapprox fleet list")
	owner := ownerFlags(command)
	command.AddCommand(
		fleetAddCommand(owner), fleetListCommand(owner),
		amendment(owner, &cobra.Command{
			Use: "revoke PEER", Short: "Shut a member out, at once and for good",
			Example: "  privapprox fleet revoke 12D3KooW…", Args: cobra.ExactArgs(1),
		}, func(o *node.Owner, args []string) (string, error) {
			role, id, err := o.Revoke(args[0])
			return fmt.Sprintf("Revoked %s %s", role, id), err
		}),
		amendment(owner, &cobra.Command{
			Use: "remove PEER", Short: "Retire a proxy, once it has served the epochs under way",
			Example: `  privapprox fleet remove "City library"`, Args: cobra.ExactArgs(1),
		}, func(o *node.Owner, args []string) (string, error) {
			id, err := o.Remove(args[0])
			return fmt.Sprintf("Removed proxy %s; it should keep running until the epochs under way are sealed", id), err
		}),
		amendment(owner, &cobra.Command{
			Use: "move PEER HOST:PORT...", Short: "Change the addresses by which a proxy or an aggregator is reached",
			Example: `  privapprox fleet move "City library" proxy.example.org:4101`, Args: cobra.MinimumNArgs(2),
		}, func(o *node.Owner, args []string) (string, error) {
			return "Changed the addresses", o.Move(args[0], args[1:])
		}),
		fleetSetCommand(owner), fleetRenewCommand(owner), fleetSyncCommand(owner),
	)
	return command
}

// amendment completes a command that changes the fleet and says what it did.
func amendment(folder ownerFolder, command *cobra.Command, do func(*node.Owner, []string) (string, error)) *cobra.Command {
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		return folder.change(command, true, func(owner *node.Owner) error {
			done, err := do(owner, args)
			if err != nil {
				return err
			}
			manifest := owner.Manifest()
			text := display.Wrap(fmt.Sprintf("%s (manifest version %d).", done, manifest.Version))
			object := struct {
				Done     string          `json:"done"`
				Manifest *fleet.Manifest `json:"manifest"`
			}{done, manifest}
			return printResult(command, *asJSON, object, text+display.Readiness(manifest))
		})
	}
	return command
}

func fleetAddCommand(folder ownerFolder) *cobra.Command {
	command := &cobra.Command{
		Use:   "add REQUEST",
		Short: "Add the proxy, analyst or aggregator that made a request",
		Long: `Adds the node whose "privapprox join" printed this request; - reads it from
standard input. Check that a proxy's operator is who the request says: privacy
rests on operators being different people.`,
		Example: "  privapprox fleet add - < request.txt",
		Args:    cobra.MaximumNArgs(1),
	}
	cell := command.Flags().String("cell", "", "the `NAME` of a proxy's cell, which may be new (default: the only one)")
	return amendment(folder, command, func(owner *node.Owner, args []string) (string, error) {
		request, err := tokenArgument(command, args, "request")
		if err != nil {
			return "", err
		}
		role, member, err := owner.AddTo(*cell, request)
		if role == node.RoleProxy {
			return fmt.Sprintf("Proxy %s, run by %s, serves the epochs that start from now", member.ID, member.Operator), err
		}
		if role == node.RoleAggregator {
			if err == nil && owner.Remote() {
				tell(command, `Note: every aggregator must now use NATS. `+
					`One that does not will not start until "privapprox cluster migrate" has moved it.`)
			}
			return fmt.Sprintf("Aggregator %s shares the work from now", member.ID), err
		}
		return fmt.Sprintf("Analyst %s may ask", member.ID), err
	})
}

func fleetListCommand(folder ownerFolder) *cobra.Command {
	command := &cobra.Command{Use: "list", Short: "List the fleet's members", Example: "  privapprox fleet list --json", Args: cobra.NoArgs}
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		members, err := node.ReadFleet(*folder.dir)
		if err != nil {
			return err
		}
		return printList(command, *asJSON, members.Members, display.Fleet(members, time.Now()))
	}
	return command
}

func fleetSetCommand(folder ownerFolder) *cobra.Command {
	var rules node.Rules
	command := &cobra.Command{
		Use: "set", Short: "Change the shares, the minimum batch or the suggested policy",
		Example: "  privapprox fleet set --shares 3", Args: cobra.NoArgs,
	}
	countFlag(command, &rules.Shares, "shares", "shares that an answer is split into")
	countFlag(command, &rules.MinBatch, "min-batch", "fewest answers with which an epoch is published")
	checkPolicy := policyFlags(command, &rules.Policy)
	command.MarkFlagsOneRequired("shares", "min-batch", "max-epsilon-per-answer", "max-epsilon-per-day")
	return amendment(folder, command, func(owner *node.Owner, _ []string) (string, error) {
		if err := checkPolicy(); err != nil {
			return "", err
		}
		return "Changed the rules for the epochs that start from now", owner.Set(rules)
	})
}

func fleetRenewCommand(folder ownerFolder) *cobra.Command {
	command := &cobra.Command{
		Use:   "renew",
		Short: "Renew the client certificates that have under four months left",
		Long: `Renewals reach the clients through the proxies. An aggregator whose folder holds
the fleet key does this by itself; otherwise run it every month or two.`,
		Example: "  privapprox fleet renew",
		Args:    cobra.NoArgs,
	}
	all := command.Flags().Bool("all", false, "renew every certificate")
	return amendment(folder, command, func(owner *node.Owner, _ []string) (string, error) {
		renewed, err := owner.Renew(*all)
		return "Renewed " + display.Count(renewed, "certificate", "certificates"), err
	})
}

func fleetSyncCommand(folder ownerFolder) *cobra.Command {
	command := &cobra.Command{
		Use: "sync", Short: "Exchange manifests, certificates and the schema with the aggregator",
		Example: "  privapprox fleet sync", Args: cobra.NoArgs,
	}
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, _ []string) (err error) {
		owner, err := folder.open(command)
		if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, owner.Close()) }()
		if err := owner.Sync(command.Context()); err != nil {
			return err
		}
		text := fmt.Sprintf("The aggregator and this folder both have manifest version %d.\n", owner.Manifest().Version)
		return printResult(command, *asJSON, map[string]*fleet.Manifest{"manifest": owner.Manifest()}, text)
	}
	return command
}
