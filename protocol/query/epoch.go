package query

import (
	"math"
	"time"
)

// Epoch k of a query is the span [k·every, (k+1)·every) in Unix time.
type Epoch int64

// EpochAt returns the epoch that holds t.
func (q *Query) EpochAt(t time.Time) Epoch {
	at := t.UnixMilli()
	every := q.Every.Std().Milliseconds()
	epoch := at / every
	if at%every < 0 { // division rounds toward zero, which before 1970 is upward
		epoch--
	}
	return Epoch(epoch)
}

// Start returns the first instant of e, in UTC. It overflows some 290 million
// years from 1970: compare an epoch from the network with EpochAt's first.
func (q *Query) Start(e Epoch) time.Time {
	return time.UnixMilli(int64(e) * q.Every.Std().Milliseconds()).UTC()
}

// End returns the first instant after e, in UTC.
func (q *Query) End(e Epoch) time.Time { return q.Start(e + 1) }

// EpochsPerDay returns how many epochs pass in 24 hours, on average.
func (q *Query) EpochsPerDay() float64 { return float64(day) / float64(q.Every) }

// WindowEpochs returns the number of epochs in a full window.
func (q *Query) WindowEpochs() int64 { return int64(q.Window / q.Every) }

// SlideEpochs returns the number of epochs from one window's end to the next.
func (q *Query) SlideEpochs() int64 { return int64(q.Slide / q.Every) }

// DailyEpochs returns the most epochs that a device can be charged
// for in any 24 hours. That is one more than a day has, because a charge made a
// moment late still counts when the same epoch of the next day falls due.
func (q *Query) DailyEpochs() int64 {
	epochs := int64(math.Ceil(q.EpochsPerDay())) + 1
	if q.Duration != 0 {
		return min(epochs, int64(q.DurationEpochs()))
	}
	return epochs
}

// DurationEpochs is ⌈duration/every⌉.
func (q *Query) DurationEpochs() Epoch {
	return Epoch((q.Duration + q.Every - 1) / q.Every)
}
