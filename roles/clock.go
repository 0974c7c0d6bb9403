package roles

import (
	"context"
	"time"
)

// Clock is a role's only source of time, network time-outs aside.
type Clock interface {
	// Now is the wall clock, which may be set back or forward.
	Now() time.Time
	// Running is the time since some moment in this process. Nobody can set it.
	Running() time.Duration
	// Alarm returns a new alarm, which the caller must stop.
	Alarm() Alarm
}

// Alarm puts one goroutine to sleep between pieces of work. A goroutine that
// holds an alarm and is not waiting on it counts as busy, which is how a
// simulated clock knows when it may move on.
type Alarm interface {
	// Wait returns at the given time, on a Wake, or at any moment before: the
	// caller looks again at what is due. Its only error is the context's.
	Wait(ctx context.Context, until time.Time) error
	// Wake ends the current Wait, or else the next. It never blocks.
	Wake()
	Stop()
}

// SystemClock returns the machine's clock.
func SystemClock() Clock { return systemClock{start: time.Now()} }

type systemClock struct{ start time.Time }

func (systemClock) Now() time.Time           { return time.Now().UTC() }
func (c systemClock) Running() time.Duration { return time.Since(c.start) }
func (systemClock) Alarm() Alarm             { return make(systemAlarm, 1) }

// longestSleep bounds how long a step of the wall clock, or a suspend, goes
// unnoticed: timers follow neither.
const longestSleep = 15 * time.Second

type systemAlarm chan struct{}

func (a systemAlarm) Wait(ctx context.Context, until time.Time) error {
	timer := time.NewTimer(min(time.Until(until), longestSleep))
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-a:
	case <-timer.C:
	}
	return ctx.Err()
}

func (a systemAlarm) Wake() {
	select {
	case a <- struct{}{}:
	default:
	}
}

func (systemAlarm) Stop() {}
