package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"

	"github.com/spf13/cobra"

	"privapprox/node"
	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/roles/client/readings"
	"privapprox/roles/durable"
	"privapprox/testnet"
)

// count is a flag's whole number of 1 or more. It stays 0 if the flag is left
// out, which the packages below take to mean their default.
type count int

func (c *count) String() string { return strconv.Itoa(int(*c)) }
func (c *count) Type() string   { return "N" }

func (c *count) Set(text string) error {
	n, err := strconv.ParseInt(text, 10, 32)
	if err != nil || n < 1 {
		return errors.New("use a whole number of 1 or more")
	}
	*c = count(n)
	return nil
}

func countFlag(command *cobra.Command, into *int, name, usage string) {
	command.Flags().Var((*count)(into), name, usage)
}

func jsonFlag(command *cobra.Command) *bool {
	return command.Flags().Bool("json", false, "print JSON, one object a line")
}

// printJSON writes one object on one line.
func printJSON[Object any](w io.Writer, object Object) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(object)
}

// printResult prints an object if --json is set, and otherwise the text.
func printResult[Object any](command *cobra.Command, asJSON bool, object Object, text string) error {
	if asJSON {
		return printJSON(command.OutOrStdout(), object)
	}
	_, err := io.WriteString(command.OutOrStdout(), text)
	return err
}

// printList is printResult with a line of JSON for each object.
func printList[Object any](command *cobra.Command, asJSON bool, objects []Object, text string) error {
	if !asJSON {
		return printResult(command, false, objects, text)
	}
	for _, object := range objects {
		if err := printJSON(command.OutOrStdout(), object); err != nil {
			return err
		}
	}
	return nil
}

// dataFlags are those of the commands that replay a fleet's readings.
func dataFlags(command *cobra.Command, data *testnet.Data) {
	flags := command.Flags()
	flags.StringVar(&data.File, "data", "", "replay this `FILE` of readings instead of the synthetic fleet")
	formatFlags(command, &data.Format)
	flags.StringVar(&data.Labels, "labels", "", "a `FILE` with the device column and a column for each label")
	countFlag(command, &data.Devices, "devices", "devices (default: 2,000 synthetic ones, or all in --data)")
	countFlag(command, &data.Epochs, "epochs", "epochs to replay (default: all)")
}

// readQuery reads a query file, and checks its SQL as far as that needs no data.
func readQuery(path string) (*query.Query, error) {
	data, err := durable.ReadSmall(path)
	if err != nil {
		return nil, protocol.Invalidf("cannot read the query: %w", err)
	}
	q, err := query.Parse(path, data)
	if err != nil {
		return nil, err
	}
	if err := readings.CheckQuery(q); err != nil {
		return nil, protocol.Invalidf("%s: sql: %w", path, err)
	}
	return q, nil
}

// dirFlag adds --dir, the node's state folder, to a command and those below it.
func dirFlag(command *cobra.Command) *string {
	state := os.Getenv("XDG_STATE_HOME")
	if state == "" {
		home, _ := os.UserHomeDir() // without one, the path is relative
		state = filepath.Join(home, ".local", "state")
	}
	return command.PersistentFlags().String("dir", filepath.Join(state, "privapprox"), "the node's state `FOLDER`")
}

// nodeOptions sends a node's log to standard error.
func nodeOptions(command *cobra.Command) node.Options {
	return node.Options{Log: slog.New(slog.NewTextHandler(command.ErrOrStderr(), nil))}
}

// parent returns a command that only holds others. A word that is none of them
// is a usage error.
func parent(use, short, example string) *cobra.Command {
	return &cobra.Command{
		Use: use, Short: short, Example: example,
		Args: func(command *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			command.SuggestionsMinimumDistance = 2
			if nearest := command.SuggestionsFor(args[0]); len(nearest) > 0 {
				return fmt.Errorf("unknown command %q; did you mean %q?", args[0], nearest[0])
			}
			return fmt.Errorf("unknown command %q", args[0])
		},
		RunE: func(command *cobra.Command, _ []string) error { return command.Help() },
	}
}
