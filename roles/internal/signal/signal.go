// Package signal tells goroutines that some state has changed.
package signal

import (
	"context"
	"sync"
)

// Signal calls its watchers before Notify returns, so a watcher that wakes an
// alarm is seen as busy at once. The zero value is ready.
type Signal struct {
	mu       sync.Mutex
	watchers map[*func()]struct{}
}

// Watch calls f on each Notify until stop is called. f must not block, nor use s.
func (s *Signal) Watch(f func()) (stop func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.watchers == nil {
		s.watchers = make(map[*func()]struct{})
	}
	s.watchers[&f] = struct{}{}
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.watchers, &f)
	}
}

// Notify calls every watcher.
func (s *Signal) Notify() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for f := range s.watchers {
		(*f)()
	}
}

// Await returns once done is true, trying it now and after each Notify.
func (s *Signal) Await(ctx context.Context, done func() bool) error {
	changed := make(chan struct{}, 1)
	defer s.Watch(func() {
		select {
		case changed <- struct{}{}:
		default:
		}
	})()
	for !done() {
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
