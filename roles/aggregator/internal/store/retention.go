package store

import (
	"context"

	"privapprox/protocol/query"
)

// pruneBatch bounds how long pruning holds up the closing of an epoch.
const pruneBatch = 500

// Prune deletes a query's epochs before a given one, oldest first, so that
// those left never have a gap.
func (s *Folder) Prune(ctx context.Context, id query.ID, before query.Epoch) error {
	for ctx.Err() == nil {
		result, err := s.db.Exec(`
			DELETE FROM epochs WHERE rowid IN (SELECT rowid FROM epochs WHERE query = ? AND epoch < ? ORDER BY epoch LIMIT ?)`,
			id[:], before, pruneBatch)
		if err != nil {
			return err
		}
		if deleted, err := result.RowsAffected(); err != nil || deleted < pruneBatch {
			return err
		}
	}
	return ctx.Err()
}

// KeptFrom returns a query's oldest stored epoch, or the next to close if it has none.
func (s *Folder) KeptFrom(id query.ID) (query.Epoch, error) {
	var kept query.Epoch
	err := s.db.QueryRow(`SELECT coalesce((SELECT min(epoch) FROM epochs WHERE query = ?1), next_epoch) FROM queries WHERE id = ?1`,
		id[:]).Scan(&kept)
	return kept, err
}
