package plan

// GroupError is how noisy the figures of a group would be, if it had a Share of the fleet.
type GroupError struct {
	Share float64 `json:"share"`
	// Count is its device-epochs in a window.
	Count      float64 `json:"count"`
	CountError float64 `json:"count_error"`
	// Error is that of its mean, in the query's unit, or else of its widest bucket's
	// fraction. It is nil where the count is under twice its error, as results would be.
	Error *float64 `json:"error"`
}

// expectFigures fills in the errors that only a query with a range or groups has.
func (m *model) expectFigures(p *Proposal) {
	if m.devices == 0 {
		return
	}
	q := m.query
	p.typicalError = p.Error
	s := m.sampleOf(p.S[0].Float(), p.Scheme)
	if q.Range != nil {
		p.TotalError = s.totalError()
	}
	for _, level := range q.Quantiles {
		p.QuantileErrors = append(p.QuantileErrors, min(s.quantileError(m.whole(), level), q.Range[1]-q.Range[0]))
	}
	if q.Groups == nil {
		return
	}
	even := 1 / float64(q.GroupCount())
	p.typicalError = s.groupError(part{groups: 1, share: even})
	for i, share := range []float64{even, 0.1, 0.01} {
		if i > 0 && share >= even {
			continue
		}
		group := part{groups: 1, share: share}
		g := GroupError{Share: share, Count: share * m.deviceEpochs(), CountError: s.countError(group) * m.deviceEpochs()}
		if g.Count >= 2*g.CountError {
			g.Error = new(s.groupError(group))
		}
		p.Groups = append(p.Groups, g)
	}
}

func (s sample) groupError(group part) float64 {
	if s.query.Range != nil {
		return s.meanError(group)
	}
	return s.groupFractionError(group)
}
