package main

import (
	"errors"
	"fmt"
	"io"
	"math"
	"strings"

	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/node"
	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/roles/client"
)

// tell writes a paragraph for a person, beside whatever goes to standard output.
func tell(command *cobra.Command, format string, args ...any) {
	fmt.Fprint(command.ErrOrStderr(), display.Wrap(fmt.Sprintf(format, args...)))
}

// suggest writes a command to run next, on one line so that it can be copied.
func suggest(command *cobra.Command, format string, args ...any) {
	fmt.Fprintf(command.ErrOrStderr(), "    privapprox "+format+"\n", args...)
}

func addressFlags(command *cobra.Command, listen, announce *[]string) {
	command.Flags().StringSliceVar(listen, "listen", nil, "where to listen, as `HOST:PORT` (TCP and QUIC) or a multiaddr; may be repeated")
	command.Flags().StringSliceVar(announce, "announce", nil, "the `HOST:PORT` by which others reach this machine (default: --listen)")
}

func natsFlag(command *cobra.Command, url *string) {
	command.Flags().StringVar(url, "nats", "", "the `URL` of the NATS cluster that aggregators share; commas separate servers")
}

func policyFlags(command *cobra.Command, policy *fleet.SuggestedPolicy) (check func() error) {
	defaults := client.DefaultPolicy()
	flags := map[string]*float64{"max-epsilon-per-answer": &policy.MaxEpsilonPerAnswer, "max-epsilon-per-day": &policy.MaxEpsilonPerDay}
	command.Flags().Float64Var(&policy.MaxEpsilonPerAnswer, "max-epsilon-per-answer", 0,
		fmt.Sprintf("the `ε` per answer that a new client's policy starts with (default %g)", defaults.MaxEpsilonPerAnswer))
	command.Flags().Float64Var(&policy.MaxEpsilonPerDay, "max-epsilon-per-day", 0,
		fmt.Sprintf("the `ε` per day that a new client's policy starts with (default %g)", defaults.MaxEpsilonPerDay))
	return func() error {
		for name, epsilon := range flags {
			if command.Flags().Changed(name) && (!(*epsilon > 0) || math.IsInf(*epsilon, 0)) {
				return protocol.Invalidf("--%s is %g; use a number above 0", name, *epsilon)
			}
		}
		return nil
	}
}

func initCommand() *cobra.Command {
	var o node.InitOptions
	command := &cobra.Command{
		Use:     "init --name NAME --listen HOST:PORT",
		Short:   "Make a fleet: its key, its aggregator and a first analyst",
		Example: "  privapprox init --name meters --listen 0.0.0.0:4100 --announce fleet.example.org:4100",
		Args:    cobra.NoArgs,
	}
	dir := dirFlag(command)
	asJSON := jsonFlag(command)
	command.Flags().StringVar(&o.Name, "name", "", "the fleet's `NAME`, which every member sees")
	addressFlags(command, &o.Listen, &o.Announce)
	natsFlag(command, &o.NATS)
	countFlag(command, &o.Shares, "shares", "shares that an answer is split into (default 2)")
	countFlag(command, &o.MinBatch, "min-batch", "fewest answers with which an epoch is published (default 30)")
	checkPolicy := policyFlags(command, &o.Policy)
	_ = errors.Join(command.MarkFlagRequired("name"), command.MarkFlagRequired("listen")) // both exist

	command.RunE = func(command *cobra.Command, _ []string) error {
		if err := checkPolicy(); err != nil {
			return err
		}
		if err := node.Init(*dir, o, nodeOptions(command)); err != nil {
			return err
		}
		members, err := node.ReadFleet(*dir)
		if err != nil {
			return err
		}
		tell(command, "Made the fleet %q. Its key is fleet.key in %s: whoever has it decides who belongs, "+
			"so keep it secret and back it up.", o.Name, *dir)
		warnIfLocal(command, members.Manifest.Aggregators[0].Addresses)
		tell(command, "Start the aggregator, and invite proxies of at least %d different operators:", members.Manifest.Shares)
		suggest(command, "run --dir %s", *dir)
		suggest(command, "invite --dir %s --role proxy", *dir)
		return printResult(command, *asJSON, members, "")
	}
	return command
}

func warnIfLocal(command *cobra.Command, addresses []string) {
	for _, address := range addresses {
		if !strings.HasPrefix(address, "/ip4/127.") && !strings.HasPrefix(address, "/ip6/::1/") &&
			!strings.Contains(address, "/localhost/") {
			return
		}
	}
	tell(command, "Note: its address is on loopback, so only nodes on this machine can reach it.")
}

func inviteCommand() *cobra.Command {
	var o node.InviteOptions
	command := &cobra.Command{
		Use:   "invite --role client|proxy|analyst|aggregator",
		Short: "Print the line with which a new member joins",
		Long: `Prints one line. A client's invite holds its key, so it is a secret, and is for
one machine. An invite for any other role grants nothing by itself, and
can be given to any number of people.`,
		Example: "  privapprox invite --role proxy\n  privapprox invite --role client --devices 200",
		Args:    cobra.NoArgs,
	}
	owner := ownerFlags(command)
	asJSON := jsonFlag(command)
	command.Flags().StringVar((*string)(&o.Role), "role", "", "the `ROLE`: client, proxy, analyst or aggregator")
	countFlag(command, &o.Devices, "devices", "the most devices that the client answers for (default 1)")
	command.Flags().StringVar(&o.Cell, "cell", "", "the `NAME` of a client's cell (default: the one with the fewest devices)")
	_ = command.MarkFlagRequired("role") // it exists

	command.RunE = func(command *cobra.Command, _ []string) error {
		return owner.change(command, o.Role == node.RoleClient, func(owner *node.Owner) error {
			line, err := owner.Invite(o)
			if err != nil {
				return err
			}
			return printResult(command, *asJSON, map[string]string{"role": string(o.Role), "invite": line}, line+"\n")
		})
	}
	return command
}

// maxTokenLine has room for an invite with the largest manifest.
const maxTokenLine = 4 << 20

// tokenArgument returns the argument, or standard input if it is "-" or absent.
func tokenArgument(command *cobra.Command, args []string, what string) (string, error) {
	if len(args) == 1 && args[0] != "-" {
		return args[0], nil
	}
	if display.IsTerminal(command.InOrStdin()) {
		tell(command, "Paste the %s, then press Enter and Ctrl-D:", what)
	}
	type result struct {
		text []byte
		err  error
	}
	// A read of standard input cannot be cancelled; the process ends without it.
	read := make(chan result, 1)
	go func() {
		text, err := io.ReadAll(io.LimitReader(command.InOrStdin(), maxTokenLine))
		read <- result{text, err}
	}()
	select {
	case r := <-read:
		return string(r.text), r.err
	case <-command.Context().Done():
		return "", command.Context().Err()
	}
}

func joinCommand() *cobra.Command {
	var o node.JoinOptions
	command := &cobra.Command{
		Use:   "join INVITE",
		Short: "Make this machine's state folder from an invite",
		Long: `A client is ready to run as soon as it has joined. Any other member makes
its own key and prints one line, the request, for the fleet's owner to add.

With - for the invite it is read from standard input, which keeps a client's
key out of the shell's history and the list of processes.`,
		Example: `  privapprox join - --db /var/lib/sensors/readings.db < invite.txt
  privapprox join INVITE --operator "City library" --listen 0.0.0.0:4101 \
      --announce proxy.example.org:4101`,
		Args: cobra.MaximumNArgs(1),
	}
	dir := dirFlag(command)
	asJSON := jsonFlag(command)
	command.Flags().StringVar(&o.Operator, "operator", "", "the `NAME` of the person or body that runs this proxy")
	addressFlags(command, &o.Listen, &o.Announce)
	natsFlag(command, &o.NATS)
	command.Flags().StringVar(&o.Database, "db", "", "a client's SQLite `FILE` of readings (default: readings.db in --dir)")
	command.Flags().BoolVar(&o.AllowSummed, "allow-summed", false, "consent to summed queries, through the proxies that a client's invite lists")
	command.Flags().StringSliceVar(&o.GroupLabels, "group-labels", nil, "the `LABELS` that queries may group a client's devices by; they stay private")

	command.RunE = func(command *cobra.Command, args []string) error {
		invite, err := tokenArgument(command, args, "invite")
		if err != nil {
			return err
		}
		joined, err := node.Join(*dir, invite, o)
		if err != nil {
			return err
		}
		if err := explainJoin(command, *dir, joined, o.AllowSummed); err != nil {
			return err
		}
		if *asJSON {
			return printJSON(command.OutOrStdout(), joined)
		}
		if joined.Request != "" {
			_, err = fmt.Fprintln(command.OutOrStdout(), joined.Request)
		}
		return err
	}
	return command
}

func explainJoin(command *cobra.Command, dir string, joined *node.Joined, allowSummed bool) error {
	if joined.Role != node.RoleClient {
		tell(command, `Joined the fleet %q as %s %s. Send the request to the fleet's owner, for "privapprox fleet add". `+
			"It is no secret, and is kept in request.txt in %s.", joined.Fleet, joined.Role, joined.ID, dir)
		if joined.Role != node.RoleAnalyst {
			warnIfLocal(command, joined.Addresses)
			tell(command, "The %s can start now, and begins work once it is added:", joined.Role)
			suggest(command, "run --dir %s", dir)
		}
		return nil
	}
	policy, err := client.ReadPolicy(dir)
	if err != nil {
		return err
	}
	tell(command, "Joined the fleet %q as client %s. It will reveal at most ε = %g an answer and %g a day; policy.toml in %s changes that.",
		joined.Fleet, joined.ID, policy.MaxEpsilonPerAnswer, policy.MaxEpsilonPerDay, dir)
	if usual := client.DefaultPolicy(); policy.MaxEpsilonPerAnswer > usual.MaxEpsilonPerAnswer ||
		policy.MaxEpsilonPerDay > usual.MaxEpsilonPerDay {
		tell(command, "Warning: the fleet suggested this, and it is looser than the usual %g and %g.",
			usual.MaxEpsilonPerAnswer, usual.MaxEpsilonPerDay)
	}
	if allowSummed {
		fmt.Fprint(command.ErrOrStderr(), display.Consent(policy))
		if members, err := node.ReadFleet(dir); err == nil && members.Manifest.Shares != 2 {
			tell(command, "Warning: summed queries need a fleet with 2 shares, and this one has %d.", members.Manifest.Shares)
		}
	}
	suggest(command, "run --dir %s", dir)
	return nil
}
