package plan

import (
	"time"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
)

// reportsBytes goes with each batch of reports, besides BatchBytes: the plan's digest and two peer IDs.
const reportsBytes = 32 + 2*(1+38)

// What one core of a proxy takes to verify a report, as measured from 11 to 1,000 bins.
const (
	verifyReport = 5 * time.Microsecond
	verifyBin    = 420 * time.Nanosecond
)

func (m *model) summed() bool { return m.query.Mode == query.Summed }

// leastBatches is how many parts of an epoch must each clear the minimum batch.
func (m *model) leastBatches() float64 {
	if m.summed() {
		return float64(m.Cells)
	}
	return 1
}

// leastAnswers is the fewest with which all of an epoch is published.
func (m *model) leastAnswers() float64 { return float64(m.MinBatch) * m.leastBatches() }

// verifiable is the most reports of an epoch that one pair in each cell can verify
// between the seal and the end of their exchange, on one core.
func (m *model) verifiable() float64 {
	d := deadlinesOf(m.query)
	each := verifyReport + time.Duration(m.query.Bins()+1)*verifyBin
	return float64(m.Cells) * float64(d.Exchange-d.Seal) / float64(each)
}

// observeBatches counts on as many batches as recent epochs had on average, where that is more than one a cell.
func (m *model) observeBatches(recent []*estimate.Epoch) {
	var batches, epochs float64
	for _, e := range recent {
		for _, pane := range e.Panes {
			batches += float64(pane.Batches)
		}
		if len(e.Panes) > 0 {
			epochs++
		}
	}
	m.batches = max(m.batches, batches/max(epochs, 1))
}

// choiceAfter is scheme.Choose for a revision of current. A summed query keeps its σ², which no result can change.
func choiceAfter(q *query.Query, current *Plan) (scheme.Choice, error) {
	s, _ := scheme.New(current.Mechanism, q.Bins(), q.MaxBuckets)
	if summed, ok := s.(scheme.Summed); ok {
		return summed.Choice(), nil
	}
	return scheme.Choose(q)
}
