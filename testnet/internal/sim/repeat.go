package sim

import (
	"context"
	"encoding/binary"
	"runtime"

	"golang.org/x/sync/errgroup"

	"privapprox/protocol/mechanism"
)

// batchRuns bounds the results that wait to be merged, per core.
const batchRuns = 32

// Repeat calls run so many times, on all cores. Each call has a generator of its
// own, and merge gets the results in order, so they depend on the seed alone.
func Repeat[Result any](ctx context.Context, runs int, seed uint64, run func(*mechanism.Random) (Result, error), merge func(Result)) error {
	seeds := mechanism.NewSeededRandom(seed)
	cores := runtime.GOMAXPROCS(0)
	for runs > 0 {
		results := make([]Result, min(runs, batchRuns*cores))
		runs -= len(results)
		var group errgroup.Group
		group.SetLimit(cores)
		for i := range results {
			var own [8]byte
			seeds.Read(own[:])
			group.Go(func() (err error) {
				if err = ctx.Err(); err == nil {
					results[i], err = run(mechanism.NewSeededRandom(binary.LittleEndian.Uint64(own[:])))
				}
				return err
			})
		}
		if err := group.Wait(); err != nil {
			return err
		}
		for _, result := range results {
			merge(result)
		}
	}
	return nil
}
