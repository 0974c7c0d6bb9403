package simclock

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"time"
)

var start = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func TestTheClockWaitsForWorkThatIsHandedOn(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	var roles sync.WaitGroup
	defer roles.Wait()
	defer cancel()

	c := New(start)
	ticker, helper := c.Alarm(), c.Alarm()
	var seen []time.Duration
	roles.Go(func() {
		defer ticker.Stop()
		for ticker.Wait(ctx, c.Now().Add(time.Hour)) == nil {
			helper.Wake()
		}
	})
	roles.Go(func() {
		defer helper.Stop()
		for helper.Wait(ctx, start.AddDate(1, 0, 0)) == nil {
			seen = append(seen, c.Running()/time.Hour)
		}
	})
	err := errors.Join(c.Walk(ctx, start.Add(3*time.Hour), 6), c.Jump(ctx, start), c.Jump(ctx, start.Add(10*time.Hour)))
	if err != nil || !slices.Equal(seen, []time.Duration{1, 2, 3, 10}) {
		t.Errorf("work was done at hours %d, %v", seen, err)
	}
}

func TestABusyHolderStopsTheClock(t *testing.T) {
	c := New(start)
	alarm := c.Alarm()
	alarm.Wake()
	if err := alarm.Wait(t.Context(), start.Add(time.Hour)); err != nil {
		t.Errorf("a Wake before the Wait: %v", err)
	}
	select {
	case <-c.idle:
		t.Error("idle while an alarm's holder is working")
	default:
	}
	alarm.Stop()
	if err := c.Jump(t.Context(), start.Add(time.Hour)); err != nil || c.Running() != time.Hour {
		t.Errorf("at %s, %v", c.Running(), err)
	}
}
