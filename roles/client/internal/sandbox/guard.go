package sandbox

// #include "guard.h"
import "C"

import (
	"errors"
	"fmt"
	"runtime"
	"time"
)

// sealedVFS names SQLite's view of a system that has no files and no clock.
const sealedVFS = C.GUARD_VFS

var (
	// ErrTime means that the SQL used up its processor time.
	ErrTime = errors.New("the SQL ran out of time")
	// ErrMemory means that the SQL used up its memory.
	ErrMemory = fmt.Errorf("the SQL needs more than %d MB of memory", maxMemory>>20)

	errNoGuard = errors.New("SQLite's memory cannot be limited in this build, so no SQL is run; build privapprox with the SQLite that its driver bundles")
)

// guarded runs work while SQLite, on this thread alone, may allocate maxMemory
// bytes more than it frees and use limit of processor time. Both budgets start
// afresh at each call, so what one device used does not count against the next.
func guarded(limit time.Duration, work func() error) (err error) {
	if C.guard_installed() == 0 {
		return errNoGuard
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	// The cap keeps the deadline from overflowing.
	C.guard_on(maxMemory, C.int64_t(min(limit, 24*time.Hour)))
	defer func() {
		if exceeded := verdictError(C.guard_off()); exceeded != nil {
			err = exceeded
		}
	}()
	return work()
}

// overBudget lets Go code that runs under guarded see whether it should stop.
func overBudget() error { return verdictError(C.guard_verdict()) }

// threadTime is the processor time of the calling thread.
func threadTime() time.Duration { return time.Duration(C.guard_thread_time()) }

func verdictError(verdict C.int) error {
	switch verdict {
	case C.GUARD_TIME:
		return ErrTime
	case C.GUARD_MEMORY:
		return ErrMemory
	}
	return nil
}
