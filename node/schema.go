package node

import (
	"context"
	"errors"

	"privapprox/node/internal/folder"
	"privapprox/protocol/schema"
	"privapprox/roles"
)

// SetSchema publishes the fleet's tables and labels, in place of any earlier
// schema. A remote owner's reaches the aggregator through Sync or FetchSchema.
func (o *Owner) SetSchema(s *schema.Schema) (*schema.Published, error) { return o.inner.SetSchema(s) }

// FetchSchema returns the fleet's schema, or nil if none is published. An aggregator's
// folder has it, and an analyst's exchanges its copy with the aggregator. If that
// fails, the folder's copy comes with the error.
func FetchSchema(ctx context.Context, dir string, options Options) (*schema.Published, error) {
	config, err := folder.ReadConfig(dir)
	if err != nil {
		return nil, err
	}
	if config.Role == folder.Aggregator {
		directory, err := roles.OpenDirectory(dir)
		if err != nil {
			return nil, err
		}
		return directory.Schema()
	}
	analyst, err := OpenAnalyst(dir, options)
	if err != nil {
		return nil, err
	}
	published, err := analyst.Schema(ctx)
	return published, errors.Join(err, analyst.Close())
}
