package dataset

import (
	"context"
	"fmt"
	"slices"

	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

// Truths returns each device's true answer in one epoch.
func (d *Dataset) Truths(ctx context.Context, epoch query.Epoch) ([]mechanism.Truth, error) {
	outcome := d.Source.Evaluate(ctx, d.query, epoch, everything, d.Devices)
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	if outcome.Err != nil && !d.unchecked {
		return nil, fmt.Errorf("computing the truth: %w", outcome.Err)
	}
	return outcome.Truths, nil
}

// Counts has, for each stratum, the true count of each bucket and then of "no
// value", as a window reports them: inverted if the query is.
type Counts [][]int64

// NewCounts returns counts of zero.
func (d *Dataset) NewCounts() Counts {
	counts := make(Counts, d.query.StratumCount())
	for stratum := range counts {
		counts[stratum] = make([]int64, len(d.query.Buckets)+1)
	}
	return counts
}

// Count tallies the truths of the devices, given by index, that take part.
func (d *Dataset) Count(truths []mechanism.Truth, takesPart func(device int) bool) Counts {
	counts := d.NewCounts()
	sizes := make([]int64, d.query.StratumCount())
	for device, truth := range truths {
		if !takesPart(device) {
			continue
		}
		stratum := d.strata[device]
		buckets := truth.Buckets()
		sizes[stratum]++
		if len(buckets) == 0 {
			counts[stratum][len(d.query.Buckets)]++
		}
		for _, bucket := range buckets {
			counts[stratum][bucket]++
		}
	}
	if d.query.Invert {
		for stratum, row := range counts {
			for bucket := range row {
				row[bucket] = sizes[stratum] - row[bucket]
			}
		}
	}
	return counts
}

// Add adds another epoch's counts.
func (c Counts) Add(other Counts) {
	for stratum, row := range other {
		for bucket, n := range row {
			c[stratum][bucket] += n
		}
	}
}

// Without returns the counts with none in the strata that are left out.
func (c Counts) Without(leftOut []int) Counts {
	kept := slices.Clone(c)
	for _, stratum := range leftOut {
		kept[stratum] = make([]int64, len(c[stratum]))
	}
	return kept
}

// Annotate sets the truth of each of a window's buckets.
func (c Counts) Annotate(window *estimate.Window) {
	total := make([]int64, len(c[0]))
	for stratum, row := range c {
		for bucket, n := range row {
			total[bucket] += n
		}
		if stratum < len(window.Strata) {
			annotate(window.Strata[stratum].Buckets, window.Strata[stratum].NoValue, row)
		}
	}
	annotate(window.Buckets, window.NoValue, total)
}

func annotate(buckets []estimate.Bucket, noValue *estimate.Bucket, truth []int64) {
	for i := range buckets {
		buckets[i].Truth = &truth[i]
	}
	if noValue != nil {
		noValue.Truth = &truth[len(truth)-1]
	}
}
