// Package simclock is a clock that moves only when told to, and knows when
// every role that uses it has finished what was due.
package simclock

import (
	"context"
	"sync"
	"time"

	"privapprox/roles"
)

// Clock is a roles.Clock. Any goroutine may read it; one moves it.
type Clock struct {
	mu         sync.Mutex
	start, now time.Time
	sleeping   map[*alarm]time.Time
	busy       int           // alarms that are neither stopped nor sleeping
	idle       chan struct{} // closed while busy is 0
}

// New returns a clock that stands at start.
func New(start time.Time) *Clock {
	c := &Clock{start: start, now: start.UTC(), sleeping: make(map[*alarm]time.Time), idle: make(chan struct{})}
	close(c.idle)
	return c
}

// Now returns the simulated time.
func (c *Clock) Now() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.now
}

// Running returns how far the clock has moved.
func (c *Clock) Running() time.Duration { return c.Now().Sub(c.start) }

// Alarm returns an alarm, whose holder is busy until it waits.
func (c *Clock) Alarm() roles.Alarm {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.addBusy(+1)
	return &alarm{clock: c, ring: make(chan struct{}, 1)}
}

func (c *Clock) addBusy(n int) {
	if c.busy == 0 {
		c.idle = make(chan struct{})
	}
	if c.busy += n; c.busy == 0 {
		close(c.idle)
	}
}

// Settle returns once nobody is busy.
func (c *Clock) Settle(ctx context.Context) error {
	c.mu.Lock()
	idle := c.idle
	c.mu.Unlock()
	select {
	case <-idle:
	case <-ctx.Done():
	}
	return ctx.Err()
}

// Jump moves straight to a time, if it is ahead, and settles. All that fell
// due on the way happens at once.
func (c *Clock) Jump(ctx context.Context, to time.Time) error {
	if err := c.Settle(ctx); err != nil {
		return err
	}
	c.mu.Lock()
	if to.After(c.now) {
		c.now = to.UTC()
	}
	for a, until := range c.sleeping {
		if !until.After(c.now) {
			a.rouse()
		}
	}
	c.mu.Unlock()
	return c.Settle(ctx)
}

// Walk moves to a time in equal steps, so that what fails at one step can be
// tried again at the next.
func (c *Clock) Walk(ctx context.Context, to time.Time, steps int) error {
	for ; steps > 0; steps-- {
		now := c.Now()
		if err := c.Jump(ctx, now.Add(to.Sub(now)/time.Duration(steps))); err != nil {
			return err
		}
	}
	return nil
}

// alarm is guarded by its clock's lock.
type alarm struct {
	clock *Clock
	ring  chan struct{}
	woken bool // while it was not sleeping
}

func (a *alarm) rouse() {
	delete(a.clock.sleeping, a)
	a.clock.addBusy(+1)
	a.ring <- struct{}{}
}

func (a *alarm) Wait(ctx context.Context, until time.Time) error {
	c := a.clock
	c.mu.Lock()
	if a.woken || !until.After(c.now) {
		a.woken = false
		c.mu.Unlock()
		return ctx.Err()
	}
	c.sleeping[a] = until
	c.addBusy(-1)
	c.mu.Unlock()

	defer context.AfterFunc(ctx, a.Wake)()
	<-a.ring
	return ctx.Err()
}

func (a *alarm) Wake() {
	a.clock.mu.Lock()
	defer a.clock.mu.Unlock()
	if _, asleep := a.clock.sleeping[a]; asleep {
		a.rouse()
	} else {
		a.woken = true
	}
}

func (a *alarm) Stop() {
	a.clock.mu.Lock()
	defer a.clock.mu.Unlock()
	a.clock.addBusy(-1)
}
