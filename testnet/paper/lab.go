package paper

import (
	"context"
	"fmt"
	"math"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/testnet/internal/dataset"
	"privapprox/testnet/internal/sim"
)

const (
	// The fleet of the report's microbenchmarks.
	devices, yesFraction = 10_000, 0.6

	rateLabel = "sampling rate s"
	lossLabel = "accuracy loss (%)"
	halfHour  = protocol.Duration(30 * time.Minute)
)

var rates = []float64{0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 1}

// lab runs the experiments, one after another.
type lab struct {
	Config
	points uint64
}

// seed gives each point of each figure its own noise.
func (l *lab) seed() uint64 {
	l.points++
	return l.Seed*1_000_003 + l.points
}

func (l *lab) runs(full int) int {
	if l.Quick {
		return max(full/50, 2)
	}
	return full
}

// accuracy is a mean over runs, windows and buckets.
type accuracy struct {
	loss float64 // percent, over the buckets that were not always empty
	rmse float64 // device-epochs
}

func (l *lab) measure(ctx context.Context, q *query.Query, table dataset.Table, runs int) (accuracy, error) {
	s, err := sim.New(q, table)
	if err != nil {
		return accuracy{}, err
	}
	score, err := s.Score(ctx, l.runs(runs), l.seed(), nil)
	if err != nil {
		return accuracy{}, err
	}
	var loss, filled, squares float64
	for _, sums := range score.Buckets {
		squares += sums.SquaredError
		if sums.NonZero > 0 {
			loss += sums.Loss / sums.NonZero
			filled++
		}
	}
	if filled == 0 {
		return accuracy{}, protocol.Invalidf("%s: no window had both the minimum batch of answers and a value; "+
			"give a file with more devices", q.Name)
	}
	return accuracy{100 * loss / filled, math.Sqrt(squares / float64((score.Windows-score.TooFew)*len(score.Buckets)))}, nil
}

// coins are two-coin's p and q.
type coins struct{ p, q float64 }

func (c coins) String() string { return fmt.Sprintf("p = %g, q = %g", c.p, c.q) }

func (c coins) at(s float64) *query.Parameters {
	return &query.Parameters{Mechanism: string(mechanism.TwoCoin), S: s, P: c.p, Q: c.q}
}

// over returns the mechanism for answers that set one of so many buckets.
func (c coins) over(buckets int) (*mechanism.Mechanism, error) {
	return mechanism.New(mechanism.Params{Kind: mechanism.TwoCoin, P: mechanism.ProbOf(c.p), Q: mechanism.ProbOf(c.q)}, buckets, 1)
}

// yesNo is a query with one bucket, for a stated number of devices.
func yesNo(population int, parameters *query.Parameters) *query.Query {
	return (&query.Query{
		Name: "yes-no", SQL: "SELECT answer FROM readings", Every: halfHour, Population: int64(population),
		Buckets: []query.Bucket{{Label: "yes", Match: "=yes"}}, Parameters: parameters,
	}).WithDefaults()
}

// yesNoFleet has an epoch for each fraction, in which that fraction of n devices says yes.
func yesNoFleet(n int, fractions ...float64) dataset.Table {
	table := dataset.Table{Strata: make([]int, n)}
	yes := mechanism.NewTruth(0)
	for _, fraction := range fractions {
		truths := make([]mechanism.Truth, n)
		for i := range int(math.Round(fraction * float64(n))) {
			truths[i] = yes
		}
		table.Truths = append(table.Truths, truths)
	}
	return table
}
