// Package sim takes a fleet's truths through the planner, the mechanism, the
// minimum batch and the estimator, with no network, shares or clock between them.
package sim

import (
	"cmp"
	"context"
	"slices"

	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/testnet/internal/dataset"
)

// minBatch is a fleet's default.
const minBatch = 30

// Sim is one query on one fleet. It never changes, so runs can share it.
type Sim struct {
	// First is the plan with which every run starts.
	First *plan.Proposal

	query  *query.Query
	table  dataset.Table
	counts []dataset.Counts // by epoch
	fleet  plan.Fleet
}

// New plans a checked query. Like an aggregator, it knows at first how many
// devices there are, but not their strata.
func New(q *query.Query, table dataset.Table) (*Sim, error) { return NewInBatches(q, table, 1) }

// NewInBatches is New for a fleet whose summed reports form so many batches an epoch.
func NewInBatches(q *query.Query, table dataset.Table, batches int) (*Sim, error) {
	devices := cmp.Or(float64(q.Population), float64(len(table.Strata)))
	fleet := plan.Fleet{Devices: []float64{devices}, MinBatch: minBatch, Cells: batches}
	first, err := plan.Propose(q, fleet)
	if err != nil {
		return nil, err
	}
	q = q.WithGrid(first.Grid)
	return &Sim{First: first, query: q, table: table, counts: table.Counts(q), fleet: fleet}, nil
}

// Epsilon is the local ε of one answer under the first plan, and 0 for a summed query.
func (s *Sim) Epsilon() float64 { return modelOf(s.First.Scheme, s.fleet.Cells).epsilon }

// revision is a plan with the model of its scheme.
type revision struct {
	plan.Plan
	model
}

func (s *Sim) revisionOf(p *plan.Proposal, number uint32, from query.Epoch) *revision {
	revised := plan.Plan{Revision: number, From: from, Mechanism: p.Mechanism, S: p.S, Deadlines: p.Deadlines, Grid: p.Grid}
	return &revision{revised, modelOf(p.Scheme, s.fleet.Cells)}
}

// Run replays every epoch once, and returns their tallies. It hands each window
// to publish, with the truth of the epochs behind its estimates.
func (s *Sim) Run(ctx context.Context, random *mechanism.Random, publish func(*estimate.Window)) ([]*estimate.Epoch, error) {
	q := s.query
	first := s.table.First
	current := s.revisionOf(s.First, 1, first)
	newest := current
	epochs := make([]*estimate.Epoch, 0, len(s.counts))
	sliding := slider{Sim: s, sum: estimate.NewSum(query.ID{}, q)}
	var window *estimate.Window
	for i := range s.table.Truths {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		epoch := first + query.Epoch(i)
		epochs = append(epochs, s.answer(epoch, s.table.Rounded(q, i, random), current, random))
		// Windows end at multiples of the slide. The last is cut short by the data's end.
		slide := q.SlideEpochs()
		early := (slide - int64(epoch+1)%slide) % slide
		if length := q.WindowEpochs() - early; length > 0 && (early == 0 || len(epochs) == len(s.counts)) {
			var err error
			if window, err = sliding.window(epochs, length); err != nil {
				return nil, err
			}
			publish(window)
		}
		// The next epoch has begun by the time that this one closes, so what is
		// decided now takes effect in the one after.
		current = newest
		if q.Parameters == nil || q.Strata != nil {
			if proposal, differs := plan.Revise(q, &newest.Plan, s.fleet, epochs[max(0, len(epochs)-plan.Memory):], window); differs {
				newest = s.revisionOf(proposal, newest.Revision+1, epoch+2)
			}
		}
	}
	return epochs, nil
}

// answer has every device answer an epoch, and applies the minimum batch.
func (s *Sim) answer(epoch query.Epoch, truths []mechanism.Truth, r *revision, random *mechanism.Random) *estimate.Epoch {
	panes := make([]estimate.Pane, len(r.S))
	for stratum, rate := range r.S {
		panes[stratum] = estimate.Pane{Revision: r.Revision, Stratum: stratum, Mechanism: r.Mechanism, S: rate}
	}
	e := &estimate.Epoch{Epoch: epoch, Panes: panes, Revision: r.Revision, Mechanism: r.Mechanism, S: r.S}
	r.tally(e, s.table.Strata, truths, random)
	e.Panes = slices.DeleteFunc(panes, func(pane estimate.Pane) bool { return pane.Answers == 0 })
	e.ApplyMinBatch(minBatch)
	return e
}

// slider keeps the sum of the epochs with indexes in [from, until).
type slider struct {
	*Sim
	sum         *estimate.Sum
	from, until int
}

// window returns the window of a run's latest epochs, up to length of them.
func (s *slider) window(epochs []*estimate.Epoch, length int64) (*estimate.Window, error) {
	for ; s.until < len(epochs); s.until++ {
		if err := s.sum.Add(epochs[s.until]); err != nil {
			return nil, err
		}
	}
	for ; int64(s.until-s.from) > length; s.from++ {
		if err := s.sum.Remove(epochs[s.from]); err != nil {
			return nil, err
		}
	}
	window := s.sum.Window(s.table.First+query.Epoch(s.from), s.table.First+query.Epoch(s.until))
	var counted []dataset.Counts
	for i := s.from; i < s.until; i++ {
		if !epochs[i].Omitted {
			counted = append(counted, s.counts[i].Without(droppedStrata(epochs[i])))
		}
	}
	dataset.Total(s.query, counted).Annotate(&window)
	return &window, nil
}

// droppedStrata lists the strata without a pane, in an epoch that had a thin one.
func droppedStrata(e *estimate.Epoch) (strata []int) {
	for stratum := range e.S {
		if e.ThinStratum && !slices.ContainsFunc(e.Panes, func(p estimate.Pane) bool { return p.Stratum == stratum }) {
			strata = append(strata, stratum)
		}
	}
	return strata
}
