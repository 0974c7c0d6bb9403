package readings

import (
	"context"
	"runtime"
	"time"
)

// What an analyst's SQL costs can depend on a reading. So that a peer cannot
// tell the reading from when the client sends, nobody waits for the SQL past
// their deadline, and it cannot crowd the rest of the process off the processor.
var (
	// workers bounds the evaluations under way in this process, counting those
	// whose caller has stopped waiting.
	workers = make(chan struct{}, 16)
	// cores bounds those of them that are running SQL.
	cores = make(chan struct{}, runtime.GOMAXPROCS(0))
)

// detach runs work on a worker, and waits until it is done, which it reports, or ctx ends.
func detach(ctx context.Context, work func()) bool {
	select {
	case workers <- struct{}{}:
	case <-ctx.Done():
		return false
	}
	_, err := promptly(ctx, func() (struct{}, error) {
		defer func() { <-workers }()
		work()
		return struct{}{}, nil
	})
	return err == nil
}

// promptly returns what read does, or an error as soon as ctx ends. SQLite
// ignores a context while it waits for a lock; read then ends in the background.
func promptly[T any](ctx context.Context, read func() (T, error)) (none T, _ error) {
	var value T
	done := make(chan error, 1)
	go func() {
		var err error
		value, err = read()
		done <- err
	}()
	select {
	case err := <-done:
		return value, err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// turnLength is how long an evaluation keeps a core from one device to the next.
const turnLength = 10 * time.Millisecond

// A turn is one evaluation's hold on one of the cores.
type turn struct{ began time.Time } // zero without one

// take waits for a core, behind any others that wait if this turn is used up.
func (t *turn) take(ctx context.Context) error {
	if !t.began.IsZero() && time.Since(t.began) < turnLength {
		return nil
	}
	t.end()
	select {
	case cores <- struct{}{}:
		t.began = time.Now()
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (t *turn) end() {
	if !t.began.IsZero() {
		<-cores
		t.began = time.Time{}
	}
}
