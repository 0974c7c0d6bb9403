package main

import (
	"embed"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/protocol/tomlfile"
)

// templateFiles are query files that run on the synthetic fleet. The first line of each says what it asks.
//
//go:embed templates/*.toml
var templateFiles embed.FS

var templateNames = []string{"load", "histogram", "percentiles", "by-group", "share-above", "faults"}

func queryNewCommand() *cobra.Command {
	return &cobra.Command{
		Use:       "new [TEMPLATE]",
		Short:     "Print a query file to start from; alone, list the templates",
		Example:   "  privapprox query new\n  privapprox query new load > load.toml",
		Args:      cobra.MaximumNArgs(1),
		ValidArgs: templateNames,
		RunE: func(command *cobra.Command, args []string) error {
			if len(args) == 0 {
				return listTemplates(command.OutOrStdout())
			}
			text, err := templateText(args[0])
			if err != nil {
				return err
			}
			_, err = command.OutOrStdout().Write(text)
			return err
		},
	}
}

func listTemplates(w io.Writer) error {
	var out strings.Builder
	for _, name := range templateNames {
		text, err := templateText(name)
		if err != nil {
			return err
		}
		about, _, _ := strings.Cut(string(text), "\n")
		out.WriteString(display.Hang(fmt.Sprintf("%-13s", name), strings.TrimPrefix(about, "#")))
	}
	out.WriteString("\nTry one:   privapprox testnet --example load\nEdit one:  privapprox query new load > load.toml\n")
	_, err := io.WriteString(w, out.String())
	return err
}

func templateText(name string) ([]byte, error) {
	if text, err := templateFiles.ReadFile("templates/" + name + ".toml"); err == nil {
		return text, nil
	}
	if nearest := tomlfile.Nearest(name, templateNames); nearest != "" {
		return nil, protocol.Invalidf("there is no template %.40q; did you mean %q?", name, nearest)
	}
	return nil, protocol.Invalidf("there is no template %.40q; use one of %s", name, strings.Join(templateNames, ", "))
}

func templateQuery(name string) (*query.Query, error) {
	text, err := templateText(name)
	if err != nil {
		return nil, err
	}
	return query.Parse(name+".toml", text)
}
