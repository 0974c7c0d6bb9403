package signal

import (
	"context"
	"errors"
	"testing"
)

func TestWatchersAreCalledUntilStopped(t *testing.T) {
	var s Signal
	calls := 0
	stop := s.Watch(func() { calls++ })
	defer s.Watch(func() { calls += 10 })()
	s.Notify()
	stop()
	s.Notify()
	if calls != 21 {
		t.Errorf("got %d, want 21", calls)
	}
}

func TestAwaitSeesAChangeMadeWhileItLooks(t *testing.T) {
	var s Signal
	looks := 0
	if err := s.Await(t.Context(), func() bool { looks++; s.Notify(); return looks == 3 }); err != nil || len(s.watchers) != 0 {
		t.Errorf("got %v, with %d watchers left", err, len(s.watchers))
	}
	ctx, cancel := context.WithCancel(t.Context())
	if err := s.Await(ctx, func() bool { cancel(); return false }); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
