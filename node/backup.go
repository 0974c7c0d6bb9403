package node

import (
	"context"

	"privapprox/node/internal/backup"
)

// Backup copies a single aggregator's state folder, keys included, while it
// runs. The copy is a state folder itself, and appears whole or not at all.
func Backup(ctx context.Context, dir, destination string) error {
	return backup.Copy(ctx, dir, destination)
}

// Recover tells a stopped aggregator that its store has gone back in time, or is
// lost. At its next start it goes on with what is left. A copy that Backup made
// knows that already.
func Recover(dir string) error { return backup.Recover(dir) }

// Migrated counts what Migrate copied.
type Migrated struct {
	Queries int   `json:"queries"`
	Epochs  int64 `json:"epochs"`
}

// Migrate copies a stopped single aggregator's state into a NATS cluster, and
// only then names the cluster in its config. It can be run again if it fails.
func Migrate(ctx context.Context, dir, url string) (Migrated, error) {
	queries, epochs, err := backup.Migrate(ctx, dir, url)
	return Migrated{queries, epochs}, err
}
