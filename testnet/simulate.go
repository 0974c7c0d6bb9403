package testnet

import (
	"cmp"
	"context"
	"math"

	"privapprox/protocol"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/testnet/internal/dataset"
	"privapprox/testnet/internal/sim"
)

// SimulateConfig describes a simulation. Its zero value makes 100 runs of
// DefaultQuery on the synthetic fleet.
type SimulateConfig struct {
	Query *query.Query
	Data  Data
	Runs  int
	// Batches is how many a summed query's reports form in each epoch, as in so many cells. 0 is 1.
	Batches int
	// Seed settles the result, whatever the number of cores.
	Seed uint64
	// Progress, if set, is called after each run.
	Progress func(done, total int)
}

// Simulation is how a query's estimates compare with the truth, averaged over
// runs and over the windows that had a result. Without one, such averages are nil.
type Simulation struct {
	Runs int `json:"runs"`
	// Coverage is the part of all buckets' count intervals that held the truth, or for a range of the means' and totals'.
	Coverage *float64          `json:"coverage"`
	Buckets  []SimulatedBucket `json:"buckets"`
	// Figures are those that a range or groups add: first of all groups together, then of each.
	Figures []SimulatedFigure `json:"figures,omitempty"`
	Unit    string            `json:"unit,omitempty"`
	Grid    int               `json:"grid,omitempty"`

	Seed      uint64 `json:"seed"`
	Synthetic bool   `json:"synthetic"`
	Devices   int    `json:"devices"`
	Epochs    int    `json:"epochs"`
	// Windows is over all runs. TooFew of them had no epoch with the minimum batch.
	Windows int `json:"windows"`
	TooFew  int `json:"windows_too_few"`
	// Thin windows leave a stratum under the minimum batch out of estimates and truth.
	Thin int `json:"windows_thin,omitempty"`
	// Mechanism and Epsilon are those of the first plan. A summed query has Summed in place of Epsilon.
	Mechanism mechanism.Kind        `json:"mechanism"`
	Epsilon   float64               `json:"epsilon,omitzero"`
	Summed    *scheme.SummedPrivacy `json:"summed,omitempty"`
	Batches   int                   `json:"batches,omitzero"`
	// Answers is per epoch, and Revisions per run, beyond the first plan.
	Answers   float64 `json:"answers"`
	Revisions float64 `json:"revisions"`
	// FractionError is the half-width of a window's widest fraction, and nil for a range.
	FractionError *float64 `json:"fraction_error"`
	// FractionCoverage is Coverage for the fractions' intervals, in the windows that are not Thin.
	FractionCoverage *float64 `json:"fraction_coverage"`
}

// SimulatedBucket is one bucket's count in a window, in device-epochs.
type SimulatedBucket struct {
	Label string   `json:"label"`
	Truth *float64 `json:"truth"`
	Mean  *float64 `json:"mean"`
	RMSE  *float64 `json:"rmse"`
	// AccuracyLoss is the mean of |count − truth|/truth where the truth is not 0.
	AccuracyLoss *float64 `json:"accuracy_loss"`
	Coverage     *float64 `json:"coverage"`
}

// SimulatedFigure is a figure of a window, averaged over those in which it and its truth were defined.
type SimulatedFigure struct {
	Group string `json:"group,omitempty"`
	// Figure is "mean", "total" or "quantile" (with Q), or a group's "count" or "fraction" (with Bucket).
	Figure string   `json:"figure"`
	Q      float64  `json:"q,omitempty"`
	Bucket string   `json:"bucket,omitempty"`
	Truth  *float64 `json:"truth"`
	Mean   *float64 `json:"mean"`
	RMSE   *float64 `json:"rmse"`
	// Error is half the width of the interval.
	Error    *float64 `json:"error"`
	Coverage *float64 `json:"coverage"`
	// Undefined counts the windows with a result that lacked this figure, or its truth.
	Undefined int `json:"windows_undefined"`
}

const defaultRuns = 100

// Simulate runs a query many times through the real SQL, buckets, planner,
// mechanism and estimator, without a network. Bad input, and a budget that
// cannot be met, give an error that matches protocol.ErrInvalid.
func Simulate(ctx context.Context, config SimulateConfig) (*Simulation, error) {
	q := cmp.Or(config.Query, DefaultQuery()).WithDefaults()
	runs := cmp.Or(config.Runs, defaultRuns)
	if runs < 0 {
		return nil, protocol.Invalidf("the number of runs cannot be negative")
	}
	if err := q.Check(); err != nil {
		return nil, err
	}
	if config.Batches < 0 || config.Batches > 1 && q.Mode != query.Summed {
		return nil, protocol.Invalidf(`batches must be 1 or more, and only a query with mode = "summed" has several`)
	}
	batches := max(config.Batches, 1)
	options, err := config.Data.options()
	if err != nil {
		return nil, err
	}
	table, err := dataset.LoadTable(ctx, q, options)
	if err != nil {
		return nil, err
	}
	if batches > len(table.Strata) {
		return nil, protocol.Invalidf("%d devices cannot form %d batches; use fewer batches", len(table.Strata), batches)
	}
	s, err := sim.NewInBatches(q, table, batches)
	if err != nil {
		return nil, err
	}
	score, err := s.Score(ctx, runs, config.Seed, func(done int) {
		if config.Progress != nil {
			config.Progress(done, runs)
		}
	})
	if err != nil {
		return nil, err
	}
	result := &Simulation{
		Runs: runs, Seed: config.Seed, Synthetic: config.Data.File == "", Devices: len(table.Strata), Epochs: len(table.Truths),
		Mechanism: s.First.Mechanism.Kind, Epsilon: s.Epsilon(), Unit: q.Unit, Grid: s.First.Grid, Buckets: []SimulatedBucket{},
	}
	if result.Summed = s.First.Scheme.Privacy(q, 1, 0).Summed; result.Summed != nil {
		result.Batches = batches
	}
	result.average(q, score)
	return result, nil
}

func (s *Simulation) average(q *query.Query, score *sim.Score) {
	s.Windows = score.Windows
	s.TooFew = score.TooFew
	s.Thin = score.Thin
	s.Answers = float64(score.Answers) / float64(score.Epochs)
	s.Revisions = float64(score.Revisions) / float64(score.Runs)
	windows := float64(score.Windows - score.TooFew)
	held := 0.0
	for i, sums := range score.Buckets {
		held += sums.Held
		s.Buckets = append(s.Buckets, SimulatedBucket{
			Label: q.Buckets[i].Label, Truth: quotient(sums.Truth, windows), Mean: quotient(sums.Count, windows),
			RMSE:         quotient(math.Sqrt(sums.SquaredError), math.Sqrt(windows)),
			AccuracyLoss: quotient(sums.Loss, sums.NonZero), Coverage: quotient(sums.Held, windows),
		})
	}
	s.averageFigures(score.Figures.List, windows)
	if q.Range != nil {
		return
	}
	s.Coverage = quotient(held, windows*float64(len(s.Buckets)))
	s.FractionCoverage = quotient(score.FractionsHeld, score.Fractions)
	s.FractionError = quotient(score.WidestError, windows)
}

func (s *Simulation) averageFigures(figures []sim.FigureSums, windows float64) {
	var held, intervals float64
	for _, f := range figures {
		s.Figures = append(s.Figures, SimulatedFigure{
			Group: f.Group, Figure: f.Kind, Q: f.Q, Bucket: f.Bucket,
			Truth: quotient(f.Truth, f.Windows), Mean: quotient(f.Value, f.Windows),
			RMSE:  quotient(math.Sqrt(f.SquaredError), math.Sqrt(f.Windows)),
			Error: quotient(f.HalfWidth, f.Windows), Coverage: quotient(f.Held, f.Windows), Undefined: int(windows - f.Windows),
		})
		if f.Kind == sim.Mean || f.Kind == sim.Total {
			held += f.Held
			intervals += f.Windows
		}
	}
	s.Coverage = quotient(held, intervals)
}

// quotient is nil where there is nothing to divide by.
func quotient(sum, n float64) *float64 {
	if n == 0 {
		return nil
	}
	return new(sum / n)
}
