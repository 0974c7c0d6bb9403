package dataset

import (
	"cmp"
	"context"
	"errors"
	"os"
	"runtime"

	"golang.org/x/sync/errgroup"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/roles/client/readings"
)

// Table has every device's truth in every epoch.
type Table struct {
	First  query.Epoch
	Strata []int               // by device
	Truths [][]mechanism.Truth // by epoch from First, then by device
	// Numbers takes the place of each epoch's Truths under a range. See Rounded.
	Numbers [][]*readings.Number
}

// LoadTable reads the data, and runs the SQL for all epochs, on all cores.
func LoadTable(ctx context.Context, q *query.Query, o Options) (_ Table, err error) {
	dir, err := os.MkdirTemp("", "privapprox-simulate-")
	if err != nil {
		return Table{}, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	d, err := Load(ctx, dir, q, o)
	if err != nil {
		return Table{}, cmp.Or(ctx.Err(), err)
	}
	table := Table{First: d.First, Strata: d.strata, Truths: make([][]mechanism.Truth, d.Until-d.First)}
	table.Numbers = make([][]*readings.Number, len(table.Truths))
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i := 0; i < len(table.Truths) && running.Err() == nil; i++ {
		group.Go(func() error {
			truths, err := d.Truths(running, d.First+query.Epoch(i))
			table.Numbers[i] = truths.Numbers
			if q.Range == nil {
				table.Truths[i] = truths.Bins
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return Table{}, err
	}
	return table, ctx.Err()
}

// Rounded returns the truths of the i-th epoch. Under a range, whose grid q must have, each call rounds afresh.
func (t Table) Rounded(q *query.Query, i int, random *mechanism.Random) []mechanism.Truth {
	if q.Range == nil {
		return t.Truths[i]
	}
	truths := make([]mechanism.Truth, len(t.Numbers[i]))
	for device, number := range t.Numbers[i] {
		truths[device] = number.Round(q, random)
	}
	return truths
}

// Counts tallies each epoch's truths, as q reports them.
func (t Table) Counts(q *query.Query) []Counts {
	d := Dataset{query: q, strata: t.Strata}
	counts := make([]Counts, len(t.Truths))
	for i, bins := range t.Truths {
		truths := Truths{Bins: bins}
		if q.Range != nil {
			truths.Numbers = t.Numbers[i]
		}
		counts[i] = d.Count(truths, func(int) bool { return true })
	}
	return counts
}

// Total adds up the counts of some of q's epochs.
func Total(q *query.Query, epochs []Counts) Counts {
	total := (&Dataset{query: q}).NewCounts()
	for _, counts := range epochs {
		total.Add(counts)
	}
	return total
}
