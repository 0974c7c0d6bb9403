// Package bench measures the real role code against the least that this
// machine needs for the same bytes.
//
// A measure and its baseline run by turns in one process, so that their ratio
// holds on a busy or a slow machine, and the medians are reported.
package bench

import (
	"context"
	"fmt"
	"math"
	"runtime"
	"slices"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

// Options are common to every measure.
type Options struct {
	// Quick takes fewer turns, on smaller inputs.
	Quick bool
	// Dir is an empty folder for the measure's files, on the disk to be measured.
	Dir     string
	Buckets int
}

// pick returns one value for a quick run, and another for a full one.
func (o Options) pick(quick, full int) int {
	if o.Quick {
		return quick
	}
	return full
}

// Timing is the median wall time for one unit of work, in nanoseconds.
type Timing struct{ Value, Baseline float64 }

// Ratio is 1 if the measure is as fast as its baseline, and higher is better.
func (t Timing) Ratio() float64 { return t.Baseline / t.Value }

// turn does some units of work, and returns the time that counts.
type turn func() (time.Duration, error)

// timed makes a turn in which all the time counts.
func timed(work func() error) turn {
	return func() (time.Duration, error) {
		began := time.Now()
		err := work()
		return time.Since(began), err
	}
}

// alternate runs a measure and its baseline by turns, each over the same units.
func alternate(ctx context.Context, turns, units int, measure, baseline turn) (Timing, error) {
	var times [2][]float64
	for range turns {
		for i, run := range []turn{baseline, measure} {
			runtime.GC() // neither pays for the other's garbage
			took, err := run()
			if err != nil {
				return Timing{}, err
			}
			times[i] = append(times[i], float64(took)/float64(units))
		}
		if ctx.Err() != nil {
			return Timing{}, ctx.Err()
		}
	}
	return Timing{Value: median(times[1]), Baseline: median(times[0])}, nil
}

func median(values []float64) float64 {
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

// Every measure splits answers into this many shares.
const shares = 2

// start is when the first epoch of a measure's fleet begins.
var start = time.Date(2026, time.January, 12, 0, 0, 0, 0, time.UTC)

// newQuery returns the query of every measure: the default budget, and buckets
// of width 1 from 0.
func newQuery(buckets int) *query.Query {
	q := &query.Query{Name: "bench", SQL: "SELECT sum(kwh) FROM readings", Every: protocol.Duration(30 * time.Minute)}
	for i := range buckets {
		match := fmt.Sprintf("[%d, %d)", i, i+1)
		q.Buckets = append(q.Buckets, query.Bucket{Label: match, Match: match})
	}
	return q.WithDefaults()
}

// newMechanism returns what the planner picks for newQuery.
func newMechanism(buckets int) (*mechanism.Mechanism, error) {
	params, err := mechanism.Best(newQuery(buckets).Budget.Epsilon, buckets, 1)
	if err != nil {
		return nil, err
	}
	return mechanism.New(params, buckets, 1)
}

// Round keeps four significant digits.
func Round(x float64) float64 {
	scale := math.Pow(10, 3-math.Floor(math.Log10(x)))
	return math.Round(x*scale) / scale
}
