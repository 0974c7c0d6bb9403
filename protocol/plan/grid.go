package plan

import (
	"cmp"
	"math"
	"slices"

	"privapprox/protocol/query"
)

// grids are those that the planner tries. Near the best one the error hardly
// changes, and past the last a report costs more bytes than the step is worth.
var grids = []int{2, 3, 4, 5, 6, 7, 8, 9, 11, 13, 17, 21, 26, 33, 41, 51, 65, 81, 101, 129}

// likelySizes stand in for a fleet whose size is unknown, or too small to publish anything.
var likelySizes = []float64{300, 3_000, 30_000, 300_000}

// bestGrid picks the points for a query with a range. A coarse grid has more
// rounding error, and a fine one has more bins to carry noise.
//
// Without a size, it is the grid that falls least short of the best at any likely size.
func bestGrid(q *query.Query, f Fleet) int {
	most := query.MaxBins / q.GroupCount()
	var models []*model
	for _, points := range grids {
		m, err := newModel(q.WithGrid(min(points, most)), f)
		if err == nil {
			models = append(models, m)
		}
		if points >= most {
			break
		}
	}
	if len(models) == 0 {
		return grids[0] // planning with it gives the reason
	}
	sizes := likelySizes
	if m := models[0]; m.devices >= m.leastAnswers() {
		if q.Budget.Error != 0 {
			return targetGrid(models)
		}
		sizes = []float64{m.devices}
	}
	regrets := make([]float64, len(models))
	for _, size := range sizes {
		losses := make([]float64, len(models))
		for i, m := range models {
			m.setDevices([]float64{size})
			losses[i] = m.gridLoss(0)
		}
		least := slices.Min(losses)
		for i, loss := range losses {
			regrets[i] = max(regrets[i], loss/least)
		}
	}
	return models[max(slices.Index(regrets, slices.Min(regrets)), 0)].query.Grid
}

// targetGrid is for an error target. Of the grids that meet it, it has the least loss at the rate that
// the target needs, since a sample is a smaller fleet. If none does, it is the nearest, for the refusal to quote.
func targetGrid(models []*model) int {
	nearest := &Proposal{Grid: models[0].query.Grid, Error: math.Inf(1)}
	rate := 1.0
	var meeting []*model
	for _, m := range models {
		switch p, err := m.solve(m.query.Budget.Error); {
		case err != nil:
		case m.reaches(p):
			meeting = append(meeting, m)
			rate = min(rate, p.S[0].Float())
		case p.Error < nearest.Error:
			nearest = p
		}
	}
	if len(meeting) == 0 {
		return nearest.Grid
	}
	return slices.MinFunc(meeting, func(a, b *model) int { return cmp.Compare(a.gridLoss(rate), b.gridLoss(rate)) }).query.Grid
}

// gridLoss is the error of the mean plus that of the widest quantile, in one of
// equal groups. A rate of 0 is the best that the ceilings allow.
func (m *model) gridLoss(rate float64) float64 {
	if rate == 0 {
		p, err := m.solve(0)
		if err != nil {
			return math.Inf(1)
		}
		rate = p.S[0].Float()
	}
	chosen, err := m.schemes.At(rate)
	if err != nil {
		return math.Inf(1)
	}
	s := m.sampleOf(rate, chosen)
	group := part{groups: 1, share: 1 / float64(m.query.GroupCount())}
	var widest float64
	for _, level := range m.query.Quantiles {
		widest = max(widest, s.quantileError(group, level))
	}
	return s.meanError(group) + widest
}
