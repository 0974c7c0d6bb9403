package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
)

// Result is one line of the report.
type Result struct {
	Name    string
	Buckets int
	// Per is the unit of work that the timing is for.
	Per string
	// Target is the ratio to reach, or 0.
	Target float64
	Timing
}

// usualBuckets is the size of answer that the targets are set for.
const usualBuckets = 11

// Suite runs every measure, each in a folder of its own under dir. It calls
// starting before each, and report after.
func Suite(ctx context.Context, dir string, quick bool, starting func(name string), report func(Result) error) error {
	baselines := make(map[string]float64)
	pipeline := func(ctx context.Context, o Options) (Timing, error) {
		value, err := Pipeline(ctx, o, o.pick(300_000, 1_000_000), o.pick(3, 5))
		return Timing{value, baselines["encode"] + shares*baselines["proxy"] + baselines["aggregate"]}, err
	}
	for _, buckets := range []int{usualBuckets, 100, 1000} {
		for _, m := range []struct {
			name, per string
			target    float64
			// allSizes is set where the number of buckets matters; quickSizes where that is cheap too.
			allSizes, quickSizes bool
			run                  func(context.Context, Options) (Timing, error)
		}{
			{"encode", "answer", 0.5, true, true, Encode},
			{"client", "device", 0.25, true, true, Client},
			{"intake", "share", 0.6, false, false, Intake},
			{"proxy", "share", 0.25, true, false, Proxy},
			{"aggregate", "answer", 0.4, true, true, Aggregate},
			{"pipeline", "answer", 0.25, true, false, pipeline},
		} {
			result := Result{Name: m.name, Buckets: buckets, Per: m.per, Target: m.target}
			if buckets != usualBuckets {
				if !m.allSizes || (quick && !m.quickSizes) {
					continue
				}
				result.Name = fmt.Sprintf("%s-%d", m.name, buckets)
				result.Target = 0
			}
			starting(result.Name)
			own, err := os.MkdirTemp(dir, "privapprox-bench-")
			if err != nil {
				return err
			}
			result.Timing, err = m.run(ctx, Options{Quick: quick, Dir: own, Buckets: buckets})
			if err = errors.Join(err, os.RemoveAll(own)); err != nil {
				return fmt.Errorf("%s: %w", result.Name, err)
			}
			baselines[m.name] = result.Baseline
			if err := report(result); err != nil {
				return err
			}
		}
	}
	return nil
}
