package bench

import (
	"context"
	"errors"
	"runtime"

	"privapprox/node"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/testnet/internal/rig"
)

const devicesPerGateway = 50_000

// Pipeline returns the median time per device, in nanoseconds, from true
// answers through gateways, three proxies and the aggregator to a window.
func Pipeline(ctx context.Context, o Options, devices, turns int) (_ float64, err error) {
	db, path, err := newReadings(ctx, o, devicesPerGateway, 1) // only for the roster
	if err != nil {
		return 0, err
	}
	truths := make([]mechanism.Truth, devicesPerGateway)
	for i := range truths {
		truths[i] = mechanism.NewTruth(i % o.Buckets)
	}
	f, err := startFleet(ctx, o, path, devices/devicesPerGateway, devicesPerGateway, func(c *node.Config) {
		c.Client.Truths = func(_ context.Context, _ *query.Query, _ query.Epoch, devices []string) []mechanism.Truth {
			return truths[:len(devices)]
		}
	})
	if err = errors.Join(err, db.Close()); err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	var times []float64
	for range turns {
		runtime.GC()
		took, err := f.runEpoch(ctx, rig.Sealed, devices)
		if err != nil {
			return 0, err
		}
		times = append(times, float64(took)/float64(devices))
	}
	return median(times), nil
}
