package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/roles/analyst"
	"privapprox/roles/client/readings"
)

// checkTime is how long "query check" waits for an aggregator, before it uses the folder's copy of the schema.
const checkTime = 2 * time.Second

// schemaFlag adds --ignore-schema, and returns what tests a query against the schema
// of the fleet in a folder. With no fleet or no schema, every query passes.
func schemaFlag(command *cobra.Command, dir *string, patience time.Duration) (check func(path string, q *query.Query) error) {
	ignore := command.Flags().Bool("ignore-schema", false, "do not test the query against the fleet's schema")
	return func(path string, q *query.Query) error {
		if *ignore {
			return nil
		}
		published, err := fetchSchema(command, *dir, patience)
		if published == nil {
			// A folder that is no analyst's gives ErrInvalid.
			if err != nil && !errors.Is(err, protocol.ErrInvalid) && !errors.Is(err, analyst.ErrUnreachable) {
				tell(command, "Warning: the query was not tested against a schema: %v.", err)
			}
			return nil
		}
		if err != nil {
			tell(command, "Note: the schema could not be refreshed, so this uses the copy of %s.", published.Time.Format(time.RFC3339))
		}
		warnings, err := readings.CheckSchema(q, &published.Schema)
		if err != nil {
			return fmt.Errorf("%s: %w. If the schema is out of date, add --ignore-schema", path, err)
		}
		for _, warning := range warnings {
			tell(command, "Warning: %s.", warning)
		}
		return nil
	}
}
