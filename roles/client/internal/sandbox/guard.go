package sandbox

// #include <stdlib.h>
// #include "guard.h"
import "C"

import (
	"errors"
	"fmt"
	"math"
	"runtime"
	"time"
	"unsafe"

	"github.com/mattn/go-sqlite3"
)

// sealedVFS names SQLite's view of a system that has no files and no clock.
const sealedVFS = C.GUARD_VFS

var (
	// ErrTime means that the SQL used up its processor time.
	ErrTime = errors.New("the SQL ran out of time")
	// ErrSteps means that the SQL, with the rows that it reads, used up its steps.
	ErrSteps = errors.New("the SQL and its rows need more steps than this gateway allows one device")
	// ErrMemory means that the SQL used up its memory.
	ErrMemory = fmt.Errorf("the SQL needs more than %d MB of memory", maxMemory>>20)

	errNoGuard = errors.New("SQLite's memory cannot be limited in this build, so no SQL is run; " +
		"build privapprox with the SQLite that its driver bundles")
)

// guarded runs work while SQLite, on this thread alone, may use an allowance and
// allocate maxMemory bytes more than it frees. The budgets start afresh at each
// call, so what one device used does not count against the next.
func guarded(a Allowance, work func() error) (err error) {
	if C.guard_installed() == 0 {
		return errNoGuard
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	limit := min(a.Time, 24*time.Hour) // keeps the deadline from overflowing
	if a.Steps > 0 {
		// In five laps of a quarter each, one stall of the machine cannot decide an answer.
		C.guard_on(maxMemory, C.int64_t(a.Steps), 5, C.int64_t(limit/4))
	} else {
		C.guard_on(maxMemory, math.MaxInt64, 1, C.int64_t(limit))
	}
	defer func() {
		if exceeded := verdictError(C.guard_off()); exceeded != nil {
			err = exceeded
		}
	}()
	return work()
}

// charge pays for work that Go code under guarded is about to do. After an error it must not do it.
func charge(steps int) error { return verdictError(C.guard_charge(C.int64_t(steps))) }

// begin precedes a run of stmt, under guarded, in which each of SQLite's steps costs price.
func begin(stmt *sqlite3.SQLiteStmt, instructions, price int) error {
	return verdictError(C.guard_begin(handle(stmt), C.int64_t(instructions), C.int64_t(price)))
}

// stepsLeft is valid under guarded.
func stepsLeft() int64 { return int64(C.guard_steps_left()) }

// A tariff is how a metered function is priced.
type tariff C.int

const (
	byPairs     tariff = C.GUARD_BY_PAIRS
	byArguments tariff = C.GUARD_BY_ARGUMENTS
	byFormat    tariff = C.GUARD_BY_FORMAT
)

// meter replaces a built-in function of conn by one that charges, and then runs original.
func meter(conn *sqlite3.SQLiteConn, name string, original *sqlite3.SQLiteStmt, t tariff) error {
	cName := C.CString(name)
	defer C.free(unsafe.Pointer(cName))
	if code := C.guard_meter(connHandle(conn), cName, handle(original), C.int(t)); code != 0 {
		return sqlite3.ErrNo(code)
	}
	return nil
}

// threadTime is the processor time of the calling thread.
func threadTime() time.Duration { return time.Duration(C.guard_thread_time()) }

func verdictError(verdict C.int) error {
	switch verdict {
	case C.GUARD_STEPS:
		return ErrSteps
	case C.GUARD_TIME:
		return ErrTime
	case C.GUARD_MEMORY:
		return ErrMemory
	}
	return nil
}
