package testnet

import (
	"context"

	"privapprox/testnet/internal/bench"
)

// BenchConfig describes a run of Bench.
type BenchConfig struct {
	// Quick takes fewer turns, on smaller inputs.
	Quick bool
	// Dir is on the disk to be measured. The default is the temporary folder.
	Dir string
	// Starting, if set, is called before each measure.
	Starting func(name string)
}

// Measurement compares some role code with a baseline: the least that this
// machine needs for the same bytes, measured by turns in the same process.
type Measurement struct {
	Name string `json:"name"`
	// Value and Baseline are medians, in Unit: units of work a second.
	Value    float64 `json:"value"`
	Baseline float64 `json:"baseline"`
	Unit     string  `json:"unit"`
	// Ratio is Value over Baseline, so higher is better.
	Ratio float64 `json:"ratio"`
	// Target is the ratio that the project aims for, if it has set one.
	Target  float64 `json:"target,omitempty"`
	Buckets int     `json:"buckets"`
}

// Bench measures what this machine can carry in each role.
func Bench(ctx context.Context, config BenchConfig, report func(Measurement) error) error {
	if config.Starting == nil {
		config.Starting = func(string) {}
	}
	return bench.Suite(ctx, config.Dir, config.Quick, config.Starting, func(r bench.Result) error {
		return report(Measurement{
			Name: r.Name, Value: bench.Round(1e9 / r.Value), Baseline: bench.Round(1e9 / r.Baseline), Unit: r.Per + "s/s",
			Ratio: bench.Round(r.Ratio()), Target: r.Target, Buckets: r.Buckets,
		})
	})
}
