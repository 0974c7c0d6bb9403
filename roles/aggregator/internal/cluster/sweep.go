package cluster

import (
	"context"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"privapprox/protocol/query"
)

type queryEpoch struct {
	query query.ID
	epoch query.Epoch
}

// Sweep calls DeleteRuns for each epoch that is done with and has something
// left. A crash just after closing leaves that, and so does a slow upload or worker.
func (c *Cluster) Sweep(done func(query.ID, query.Epoch) bool) error {
	held := make(map[queryEpoch]bool)
	for _, kind := range []string{"runs", "state.seal", "state.tally", "state.closing"} {
		if err := c.findEpochs(kind, held); err != nil {
			return err
		}
	}
	for e := range held {
		if done(e.query, e.epoch) {
			if err := c.DeleteRuns(e.query, e.epoch); err != nil {
				return err
			}
		}
	}
	return nil
}

// findEpochs adds those that have a subject KIND.Q.E, or one below it.
func (c *Cluster) findEpochs(kind string, found map[queryEpoch]bool) error {
	name, _, _ := strings.Cut(kind, ".")
	prefix := c.subject("%s.", kind)
	return c.call(func(ctx context.Context, _ *streams) error {
		stream, err := c.js.Stream(ctx, c.streamName(name)) // Info would change the shared handles
		if err != nil {
			return err
		}
		info, err := stream.Info(ctx, jetstream.WithSubjectFilter(prefix+">"))
		if err != nil {
			return err
		}
		for subject := range info.State.Subjects {
			if tokens := strings.Split(strings.TrimPrefix(subject, prefix), "."); len(tokens) >= 2 {
				id, badID := query.ParseID(tokens[0])
				epoch, badEpoch := strconv.ParseInt(tokens[1], 10, 64)
				if badID == nil && badEpoch == nil {
					found[queryEpoch{id, query.Epoch(epoch)}] = true
				}
			}
		}
		return nil
	})
}
