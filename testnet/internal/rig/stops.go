package rig

import (
	"time"

	"privapprox/protocol/query"
	"privapprox/protocol/wire"
)

// Stop is a time at which the clock must stand until the nodes have settled.
// An epoch's stops are those that Reach makes.
type Stop struct {
	At    time.Time
	Epoch query.Epoch
	// Phase is the one under way. Ends marks the epoch's end, which is its
	// first stop, and Completes the last stop of each phase.
	Phase           Phase
	Ends, Completes bool
}

// NextStop returns a query's first stop after now, unless all have passed.
func NextStop(q *wire.QueryStatus, now time.Time) (next Stop, found bool) {
	// Deadlines can reach into later epochs, so the stops of several interleave.
	epoch := max(q.Plan.First, q.Query.EpochAt(now.Add(-q.Plan.Deadlines.Due().Std()))-1)
	for ; (q.Plan.Until == 0 || epoch < q.Plan.Until) && (!found || q.Query.End(epoch).Before(next.At)); epoch++ {
		for _, stop := range stops(q, epoch) {
			if stop.At.After(now) && (!found || stop.At.Before(next.At)) {
				next = stop
				found = true
			}
		}
	}
	return next, found
}

func stops(q *wire.QueryStatus, epoch query.Epoch) []Stop {
	end := q.Query.End(epoch)
	d := q.Plan.Deadlines
	all := []Stop{
		{At: end, Epoch: epoch, Phase: Recorded, Ends: true},
		{At: end.Add(d.Evaluate.Std()), Epoch: epoch, Phase: Recorded},
		{At: end.Add(d.SendFrom.Std() - time.Nanosecond), Epoch: epoch, Phase: Recorded, Completes: true},
		{At: end.Add(d.SendUntil.Std()), Epoch: epoch, Phase: Sent, Completes: true},
	}
	walk := func(phase Phase, from, to time.Duration, steps int64) {
		for step := int64(1); step <= steps; step++ {
			offset := from + time.Duration(int64(to-from)*step/steps)
			all = append(all, Stop{At: end.Add(offset), Epoch: epoch, Phase: phase, Completes: step == steps})
		}
	}
	walk(Sealed, d.SendUntil.Std(), d.Seal.Std(), retries)
	if Last(q.Query) == Released {
		walk(Exchanged, d.Seal.Std(), d.Exchange.Std(), retries)
		walk(Released, d.Exchange.Std(), d.Release.Std(), 1)
	}
	return all
}
