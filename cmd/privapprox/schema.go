package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/node"
	"privapprox/protocol"
	"privapprox/protocol/schema"
	"privapprox/roles/analyst"
	"privapprox/roles/client/readings"
)

func schemaCommand() *cobra.Command {
	command := parent("schema", "Show the fleet's tables, columns, units and labels",
		"  privapprox schema\n  privapprox schema --toml > schema.toml")
	dir := dirFlag(command)
	asJSON := jsonFlag(command)
	asTOML := command.Flags().Bool("toml", false, `print a file to edit and give to "schema set"`)
	command.MarkFlagsMutuallyExclusive("json", "toml")
	command.AddCommand(schemaSetCommand(dir))
	command.RunE = func(command *cobra.Command, _ []string) error {
		published, err := fetchSchema(command, *dir, syncTime)
		switch {
		case published == nil && err != nil:
			return err
		case published == nil:
			return errors.New(`the fleet has no schema; its owner publishes one with "privapprox schema set FILE"`)
		case err != nil:
			tell(command, "Note: this copy may be out of date: %v.", err)
		}
		if *asTOML {
			return printSchemaFile(command, &published.Schema)
		}
		head := "Published by the fleet's owner at " + published.Time.Format(time.RFC3339) + ".\n"
		return printResult(command, *asJSON, published, head+display.Schema(&published.Schema))
	}
	return command
}

func fetchSchema(command *cobra.Command, dir string, patience time.Duration) (*schema.Published, error) {
	ctx, cancel := context.WithTimeout(command.Context(), patience)
	defer cancel()
	return node.FetchSchema(ctx, dir, nodeOptions(command))
}

func printSchemaFile(command *cobra.Command, s *schema.Schema) error {
	text, err := s.TOML()
	if err == nil {
		_, err = command.OutOrStdout().Write(text)
	}
	return err
}

func schemaSetCommand(dir *string) *cobra.Command {
	command := &cobra.Command{
		Use:   "set FILE",
		Short: "Publish the schema, from a TOML file or a sample SQLite database",
		Long: `Signs the schema with the fleet key, in place of any earlier one. Every analyst
can read it. From a sample it takes names, types, rounded ranges and the label
values that 10 devices share; at a terminal it shows them and asks first.`,
		Example: "  privapprox schema set sample.db --dry-run > schema.toml\n  privapprox schema set schema.toml",
		Args:    cobra.ExactArgs(1),
	}
	folder := ownerFolder{dir, fleetKeyFlag(command)}
	asJSON := jsonFlag(command)
	dryRun := command.Flags().Bool("dry-run", false, "print the schema as a file to edit, and publish nothing")
	command.RunE = func(command *cobra.Command, args []string) (err error) {
		s, sampled, err := readSchema(command.Context(), args[0])
		switch {
		case err != nil:
			return err
		case *dryRun && *asJSON:
			return printJSON(command.OutOrStdout(), s)
		case *dryRun:
			return printSchemaFile(command, s)
		}
		owner, err := folder.open(command)
		if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, owner.Close()) }()
		fmt.Fprint(command.ErrOrStderr(), display.Schema(s))
		if sampled && display.IsTerminal(command.InOrStdin()) && !agrees(command, "Publish this to every analyst?") {
			return errors.New("nothing was published; --dry-run prints a file to edit")
		}
		published, done, err := publishSchema(command, owner, *dir, s)
		if err != nil {
			return err
		}
		return printResult(command, *asJSON, published, done)
	}
	return command
}

// publishSchema signs a schema and says how far it got. A remote owner first learns
// what it replaces, and afterwards hands it over. An aggregator that is down stops neither.
func publishSchema(command *cobra.Command, owner *node.Owner, dir string, s *schema.Schema) (*schema.Published, string, error) {
	_, unsynced := fetchSchema(command, dir, syncTime)
	published, err := owner.SetSchema(s)
	if err != nil {
		return nil, "", err
	}
	if !errors.Is(unsynced, analyst.ErrUnreachable) {
		_, unsynced = fetchSchema(command, dir, syncTime)
	}
	if unsynced != nil {
		tellUnsynced(command, dir, unsynced)
		return published, "Signed the schema.\n", nil
	}
	return published, "Published the schema.\n", nil
}

// readSchema reads a schema file, or drafts a schema from a sample database.
func readSchema(ctx context.Context, path string) (s *schema.Schema, sampled bool, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, false, protocol.Invalidf("cannot read the schema: %w", err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, 2<<20)) // enough for Parse to see that a file is too long
	if err != nil {
		return nil, false, protocol.Invalidf("cannot read the schema: %w", err)
	}
	if bytes.HasPrefix(data, []byte("SQLite format 3\x00")) {
		s, err = readings.Source{Path: path}.Describe(ctx)
		return s, true, err
	}
	s, err = schema.Parse(path, data)
	return s, false, err
}

// agrees asks the person at the terminal.
func agrees(command *cobra.Command, question string) bool {
	fmt.Fprint(command.ErrOrStderr(), question+" [y/N] ")
	// A read of standard input cannot be cancelled; the process ends without it.
	answer := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(command.InOrStdin()).ReadString('\n') // an end of input is a no
		answer <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case word := <-answer:
		return word == "y" || word == "yes"
	case <-command.Context().Done():
		return false
	}
}
