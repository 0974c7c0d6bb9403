package dataset

import (
	"context"
	"fmt"
	"slices"

	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/roles/client/readings"
)

// Truths are the true answers of one epoch, by device.
type Truths struct {
	Bins []mechanism.Truth
	// Numbers are the clipped values behind the bins, under a query with a range.
	Numbers []*readings.Number
}

// Truths runs the SQL for one epoch. Until UseGrid is called, a range may have only its ends for a grid.
func (d *Dataset) Truths(ctx context.Context, epoch query.Epoch) (Truths, error) {
	q := d.query
	if q.Range != nil && q.Grid == 0 {
		q = q.WithGrid(2)
	}
	outcome := d.Source.Evaluate(ctx, q, epoch, everything, d.Devices)
	if ctx.Err() != nil {
		return Truths{}, ctx.Err()
	}
	if outcome.Err != nil && !d.unchecked {
		return Truths{}, fmt.Errorf("computing the truth: %w", outcome.Err)
	}
	return Truths{outcome.Truths, outcome.Numbers}, nil
}

// UseGrid has Truths round to the grid of the query's plan.
func (d *Dataset) UseGrid(points int) { d.query = d.query.WithGrid(points) }

// Counts are the truth of some epochs, as a window reports it.
type Counts struct {
	// Bins has, for each stratum, the count of each group's buckets and then of "no
	// value", inverted if the query is. A range counts as one bucket.
	Bins [][]int64

	query   *query.Query
	numbers []numbers // by group, under a range
}

// NewCounts returns counts of zero.
func (d *Dataset) NewCounts() Counts {
	q := d.query
	counts := Counts{query: q, Bins: make([][]int64, q.StratumCount())}
	for stratum := range counts.Bins {
		counts.Bins[stratum] = make([]int64, q.GroupCount()*max(len(q.Buckets), 1)+1)
	}
	if q.Range != nil {
		counts.numbers = make([]numbers, q.GroupCount())
	}
	return counts
}

// Count tallies the truths of the devices, given by index, that take part.
func (d *Dataset) Count(truths Truths, takesPart func(device int) bool) Counts {
	counts := d.NewCounts()
	sizes := make([]int64, d.query.StratumCount())
	for device, stratum := range d.strata {
		if !takesPart(device) {
			continue
		}
		var bins []int
		if d.query.Range == nil {
			bins = truths.Bins[device].Buckets()
		} else if number := truths.Numbers[device]; number != nil {
			bins = []int{number.Group}
			counts.numbers[number.Group].add(number.Clipped, len(d.query.Quantiles) > 0)
		}
		row := counts.Bins[stratum]
		sizes[stratum]++
		if len(bins) == 0 {
			row[len(row)-1]++
		}
		for _, bin := range bins {
			row[bin]++
		}
	}
	for _, group := range counts.numbers {
		slices.Sort(group.values) // once, for all the windows of this epoch alone
	}
	if d.query.Invert {
		for stratum, row := range counts.Bins {
			for bucket := range row {
				row[bucket] = sizes[stratum] - row[bucket]
			}
		}
	}
	return counts
}

// Add adds another epoch's counts.
func (c Counts) Add(other Counts) {
	for stratum, row := range other.Bins {
		addTo(c.Bins[stratum], row)
	}
	for group, more := range other.numbers {
		c.numbers[group].merge(more)
	}
}

func addTo(total, counts []int64) {
	for i, n := range counts {
		total[i] += n
	}
}

// Without returns the counts with none in the strata that are left out.
func (c Counts) Without(leftOut []int) Counts {
	c.Bins = slices.Clone(c.Bins)
	for _, stratum := range leftOut {
		c.Bins[stratum] = make([]int64, len(c.Bins[stratum]))
		c.numbers = nil // a range has one stratum
	}
	return c
}

// Annotate sets the truth of each of a window's figures.
func (c Counts) Annotate(window *estimate.Window) {
	total := make([]int64, len(c.Bins[0]))
	for stratum, row := range c.Bins {
		addTo(total, row)
		if stratum < len(window.Strata) {
			annotate(window.Strata[stratum].Buckets, window.Strata[stratum].NoValue, row)
		}
	}
	width := max(len(c.query.Buckets), 1)
	merged := make([]int64, width)
	var all numbers
	for g := range c.query.GroupCount() {
		row := total[g*width:][:width]
		addTo(merged, row)
		var own numbers
		if c.numbers != nil {
			own = c.numbers[g]
		}
		all.merge(own)
		if g < len(window.Groups) {
			annotateGroup(&window.Groups[g], row, own)
		}
	}
	annotate(window.Buckets, window.NoValue, append(merged, total[len(total)-1]))
	all.annotate(&window.Numbers)
}

func annotate(buckets []estimate.Bucket, noValue *estimate.Bucket, truth []int64) {
	for i := range buckets {
		buckets[i].Truth = &truth[i]
	}
	if noValue != nil {
		noValue.Truth = &truth[len(truth)-1]
	}
}

func annotateGroup(group *estimate.Group, truth []int64, n numbers) {
	group.Truth = new(int64)
	for _, count := range truth {
		*group.Truth += count
	}
	for i := range group.Buckets {
		group.Buckets[i].Truth = &truth[i]
	}
	n.annotate(&group.Numbers)
}
