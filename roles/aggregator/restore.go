package aggregator

import (
	"context"
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"time"

	"privapprox/protocol/plan"
	"privapprox/roles/internal/queryset"
	"privapprox/roles/register"
)

// restoredFile is there from MarkRestored until the plans are signed anew.
const restoredFile = "restored.json"

// MarkRestored records that the state of the aggregator in a folder may be older
// than what its fleet has seen. The aggregator must not be running.
func MarkRestored(dir string) error {
	certificates, err := register.Open(dir)
	if err != nil {
		return err
	}
	// Two clients with one slot would each lose answers as duplicates of the other's.
	if err := errors.Join(certificates.SkipSlots(spareSlots), certificates.Close()); err != nil {
		return err
	}
	if err := writeNote(filepath.Join(dir, restoredFile), struct{}{}); err != nil {
		return err
	}
	return removeNote(filepath.Join(dir, behindFile))
}

// resume signs every running query's plan anew, past the revisions that the
// store may have lost. Devices keep the first plan that they get under a
// number, so using one twice would count answers at a rate they were not sampled at.
//
// The new number is the Unix time. It is ahead even of an earlier restore from
// the same backup, since a query takes more than a second a revision.
func (pl *planner) resume(ctx context.Context) error {
	for _, l := range pl.queries.running() {
		err := pl.revise(ctx, l, func(entry queryset.Entry, p *plan.Plan) bool {
			// At least one number is skipped, since that is how Entry.Unsure knows.
			p.Revision = max(p.Revision+1, uint32(min(max(pl.env.Clock.Now().Unix(), 0), math.MaxUint32)))
			pl.env.Log.Warn("resumed a query after a restore; if it was stopped since the backup, stop it again",
				"query", entry.Query.Name, "revision", p.Revision)
			return true
		})
		if err != nil {
			return fmt.Errorf("cannot resume the queries after a restore: %w", err)
		}
	}
	return removeNote(filepath.Join(pl.env.Dir, restoredFile))
}

// markStart records that there is a store, and after a restore that checkpoints start afresh.
// It returns Checkpoint.Recovered.
func markStart(r *register.Register, restored bool, now time.Time) (recovered int64, err error) {
	if recovered, _, err = r.Cursor(recoveredCursor); err != nil {
		return recovered, err
	}
	if restored {
		recovered = max(recovered+1, now.UnixMilli())
		if err := errors.Join(r.SetCursor(recoveredCursor, recovered), r.SkipChanges(recovered)); err != nil {
			return recovered, err
		}
	}
	if _, set, err := r.Cursor(storeCursor); err != nil || set {
		return recovered, err
	}
	return recovered, r.SetCursor(storeCursor, 1)
}
