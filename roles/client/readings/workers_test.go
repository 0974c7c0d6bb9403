package readings

import (
	"context"
	"database/sql/driver"
	"errors"
	"testing"
	"time"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/roles/client/internal/sandbox"
)

func TestEvaluateEndsWithItsContext(t *testing.T) {
	s, q := atNoon(t, "slow,-1", "fine,1"), hourly(t, endless+"SELECT i FROM n WHERE i = (SELECT kwh FROM readings)")
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	o := s.Evaluate(ctx, q, q.EpochAt(noon), Scope{Tables: []string{"*"}, TimeLimit: 200 * time.Millisecond}, []string{"slow", "fine"})
	if got := summary(o); got != "[[] []] failed 0, timed out 0, unreached 2, error false" {
		t.Error(got)
	}
}

func TestStuckWorkersAreLeftBehindAndBounded(t *testing.T) {
	s, q := atNoon(t, "a,1"), hourly(t, "SELECT kwh FROM readings")
	release := make(chan struct{})
	defer close(release)
	p := newProgress(1)
	for range cap(workers) {
		ctx, cancel := context.WithCancel(t.Context())
		if detach(ctx, func() { cancel(); <-release }) {
			t.Fatal("stuck work was reported as done")
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if o := s.Evaluate(ctx, q, q.EpochAt(noon), everything, []string{"a"}); o.Unreached != 1 {
		t.Errorf("a worker started beyond the bound: %s", summary(o))
	}
	taken := p.take()
	p.record(mechanism.NewTruth(1), nil, nil)
	if len(taken.Truths[0].Buckets()) > 0 {
		t.Error("a late result changed an outcome that was already returned")
	}
}

func TestSQLRunsOnlyOnAFreeCore(t *testing.T) {
	s, q := atNoon(t, "a,1"), hourly(t, "SELECT kwh FROM readings")
	turns := make([]turn, cap(cores))
	for i := range turns {
		defer turns[i].end()
		if err := turns[i].take(t.Context()); err != nil {
			t.Fatal(err)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if o := s.Evaluate(ctx, q, q.EpochAt(noon), everything, []string{"a"}); o.Unreached != 1 {
		t.Errorf("with every core taken: %s", summary(o))
	}
	turns[0].end()
	expect(t, s, q, everything, "a", "[[1]] failed 0, timed out 0, unreached 0, error false")
}

// Only the text's last character completes the match, some 50 million steps in.
func TestABucketsPatternStopsAtTheTimeLimit(t *testing.T) {
	q := hourly(t, "SELECT printf('%.*c', 60000, 'a') || 'b'")
	q.Buckets = []query.Bucket{{Match: "/[a-z]{900}b/"}}
	e, err := atNoon(t, "a,1").newEvaluator(t.Context(), q, q.EpochAt(noon), everything)
	if err != nil {
		t.Fatal(err)
	}
	defer e.close()
	tried, matched := false, false
	err = e.box.Run(nil, 1, sandbox.Allowance{Time: 20 * time.Millisecond}, func(value driver.Value) {
		tried = true
		var r result
		e.binner.add(&r, value)
		matched = len(r.buckets) > 0
	})
	if !tried || matched || !errors.Is(err, sandbox.ErrTime) {
		t.Errorf("tried %t, matched %t, %v", tried, matched, err)
	}
}

// SQLite would wait five seconds for the lock, and then fail with an error of its own.
func TestALockedFileHoldsUpNoCaller(t *testing.T) {
	s := atNoon(t, "a,1")
	writer, err := connect(t.Context(), s.Path, "mode=rw")
	if err != nil {
		t.Fatal(err)
	}
	defer writer.close()
	if _, err := writer.conn.Exec("PRAGMA journal_mode = DELETE; BEGIN EXCLUSIVE", nil); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	_, devicesErr := s.Devices(ctx, everything.Tables, noon)
	_, labelsErr := s.Labels(ctx, "heating")
	if !errors.Is(devicesErr, ctx.Err()) || !errors.Is(labelsErr, ctx.Err()) {
		t.Errorf("got %v and %v", devicesErr, labelsErr)
	}
}
