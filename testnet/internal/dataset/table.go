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
)

// Table has every device's truth in every epoch.
type Table struct {
	First  query.Epoch
	Strata []int               // by device
	Truths [][]mechanism.Truth // by epoch from First, then by device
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
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i := 0; i < len(table.Truths) && running.Err() == nil; i++ {
		group.Go(func() (err error) {
			table.Truths[i], err = d.Truths(running, d.First+query.Epoch(i))
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return Table{}, err
	}
	return table, ctx.Err()
}

// Counts tallies each epoch's truths, as q reports them.
func (t Table) Counts(q *query.Query) []Counts {
	d := Dataset{query: q, strata: t.Strata}
	counts := make([]Counts, len(t.Truths))
	for i, truths := range t.Truths {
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
