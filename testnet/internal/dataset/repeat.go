package dataset

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"privapprox/roles/client/readings"
)

// maxRounds bounds the copies made at once, for an epoch far longer than the data.
const maxRounds = 32

// Repeater continues the replayed readings past their end, round after round,
// each shifted by their span. Nothing else may use the files during a call.
type Repeater struct {
	paths      []string
	start, end time.Time
	rounds     int // written or skipped, the original included
}

// Repeater returns a Repeater for the fleet's file and all that were extracted from it.
func (d *Dataset) Repeater() *Repeater {
	return &Repeater{paths: append([]string{d.Source.Path}, d.extracts...), start: d.query.Start(d.First),
		end: d.query.Start(d.Until), rounds: 1}
}

// Cover makes the readings reach until, and drops the copies from before keep.
// Any rows that the data had past the replayed span give way to the first copy.
func (r *Repeater) Cover(ctx context.Context, keep, until time.Time) error {
	span := r.end.Sub(r.start)
	rounds := int((until.Sub(r.start) + span - 1) / span)
	if rounds <= r.rounds {
		return nil
	}
	for _, path := range r.paths {
		if err := r.extend(ctx, path, keep, rounds); err != nil {
			return fmt.Errorf("repeating the readings in %s: %w", path, err)
		}
	}
	r.rounds = rounds
	return nil
}

func (r *Repeater) extend(ctx context.Context, path string, keep time.Time, rounds int) (err error) {
	db, err := sql.Open("sqlite3", ":memory:")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	db.SetMaxOpenConns(1) // the attachment belongs to one connection
	exec := func(statement string, args ...any) {
		if err == nil {
			_, err = db.ExecContext(ctx, statement, args...)
		}
	}
	stamp := func(t time.Time) string { return t.UTC().Format(readings.TimeLayout) }
	exec(`ATTACH ? AS file; PRAGMA file.synchronous = OFF; BEGIN`, path)
	exec(`DELETE FROM file.readings WHERE time >= ? AND (time < ? OR ?)`, stamp(r.end), stamp(keep), r.rounds == 1)
	for round := max(r.rounds, rounds-maxRounds); round < rounds; round++ {
		shift := time.Duration(round) * r.end.Sub(r.start)
		exec(`CREATE TABLE shifted AS SELECT * FROM file.readings WHERE time >= ? AND time < ? ORDER BY rowid`,
			stamp(r.start), stamp(r.end))
		exec(`UPDATE shifted SET time = strftime('%Y-%m-%dT%H:%M:%fZ', time, ?)`, fmt.Sprintf("+%.3f seconds", shift.Seconds()))
		exec(`INSERT INTO file.readings SELECT * FROM shifted; DROP TABLE shifted`)
	}
	exec(`COMMIT`)
	return err
}
