package sim

import (
	"context"
	"math"

	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
)

// Score adds up how the windows of some runs compare with the truth.
type Score struct {
	Runs, Windows, TooFew int
	Thin                  int // windows that lack a stratum's thin pane
	Revisions             int // after each run's first
	Epochs, Answers       int64
	// WidestError is the sum, over windows with a result, of the widest bucket's fraction error.
	WidestError float64
	// FractionsHeld of so many Fractions had the truth in their interval. Thin windows are left out.
	Fractions, FractionsHeld float64
	Buckets                  []Sums
	Figures                  Figures
}

// Sums are over one bucket's counts in the windows with a result.
type Sums struct {
	Truth, Count, SquaredError float64
	// Held is how many intervals held the truth.
	Held float64
	// Loss sums |count − truth|/truth over the NonZero windows whose truth is not 0.
	Loss, NonZero float64
}

// Score scores so many runs. If progress is not nil, it is told how many are done.
func (s *Sim) Score(ctx context.Context, runs int, seed uint64, progress func(done int)) (*Score, error) {
	total := &Score{Buckets: make([]Sums, len(s.query.Buckets))}
	err := Repeat(ctx, runs, seed, func(random *mechanism.Random) (*Score, error) {
		score := &Score{Runs: 1, Buckets: make([]Sums, len(s.query.Buckets))}
		epochs, err := s.Run(ctx, random, func(w *estimate.Window) { score.add(w, len(s.table.Strata)) })
		for _, e := range epochs {
			score.Epochs++
			score.Answers += e.Answers
			score.Revisions = int(e.Revision) - 1
		}
		return score, err
	}, func(score *Score) {
		total.merge(score)
		if progress != nil {
			progress(total.Runs)
		}
	})
	return total, err
}

func (s *Score) add(window *estimate.Window, devices int) {
	s.Windows++
	if window.Status == estimate.StatusTooFew {
		s.TooFew++
	}
	if window.AnswersDropped > 0 {
		s.Thin++
	}
	var widest float64
	for i, bucket := range window.Buckets {
		sums := &s.Buckets[i]
		truth := float64(*bucket.Truth)
		miss := math.Abs(bucket.Count - truth)
		sums.Truth += truth
		sums.Count += bucket.Count
		sums.SquaredError += miss * miss
		if miss <= bucket.CountError {
			sums.Held++
		}
		if window.AnswersDropped == 0 {
			s.Fractions++
			if math.Abs(bucket.Fraction-truth/float64(devices*window.Epochs)) <= bucket.FractionError {
				s.FractionsHeld++
			}
		}
		if truth != 0 {
			sums.Loss += miss / truth
			sums.NonZero++
		}
		widest = max(widest, bucket.FractionError)
	}
	s.WidestError += widest
	s.Figures.addWindow(window)
}

func (s *Score) merge(other *Score) {
	s.Runs += other.Runs
	s.Windows += other.Windows
	s.TooFew += other.TooFew
	s.Thin += other.Thin
	s.Revisions += other.Revisions
	s.Epochs += other.Epochs
	s.Answers += other.Answers
	s.WidestError += other.WidestError
	s.Fractions += other.Fractions
	s.FractionsHeld += other.FractionsHeld
	s.Figures.merge(other.Figures)
	for i, from := range other.Buckets {
		sums := &s.Buckets[i]
		sums.Truth += from.Truth
		sums.Count += from.Count
		sums.SquaredError += from.SquaredError
		sums.Held += from.Held
		sums.Loss += from.Loss
		sums.NonZero += from.NonZero
	}
}
