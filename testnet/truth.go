package testnet

import (
	"context"
	"maps"

	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/testnet/internal/dataset"
)

// maxTruthEpochs is the longest range that gets a truth.
const maxTruthEpochs = 5000

// pacedQuery is a query that a paced replay has seen running.
type pacedQuery struct {
	subject
	answering map[query.Epoch][]mechanism.Truth // by device, until the shares are sent

	// These are guarded by the replay's mu.
	counts  map[query.Epoch]dataset.Counts
	omitted map[query.Epoch][]int // the strata left out of the closed epochs that have been looked up
}

// track returns what is kept of a running query, with its newest plan noted.
func (p *pacedReplay) track(ctx context.Context, status *wire.QueryStatus) (*pacedQuery, error) {
	q := p.queries[status.ID]
	if q == nil {
		data, err := p.data.For(ctx, status.Query)
		if err != nil {
			return nil, err
		}
		if err := p.announce(status.Query, status.Plan); err != nil {
			return nil, err
		}
		q = &pacedQuery{
			subject: newSubject(status, data), answering: map[query.Epoch][]mechanism.Truth{},
			counts: map[query.Epoch]dataset.Counts{}, omitted: map[query.Epoch][]int{},
		}
		p.mu.Lock()
		p.queries[status.ID] = q
		p.mu.Unlock()
	}
	q.note(status.Plan)
	return q, nil
}

func (p *pacedReplay) recordTruth(ctx context.Context, q *pacedQuery, epoch query.Epoch) error {
	truths, err := q.data.Truths(ctx, epoch)
	if err != nil {
		return err
	}
	q.answering[epoch] = truths.Bins
	p.mu.Lock()
	defer p.mu.Unlock()
	q.counts[epoch] = q.data.Count(truths, p.config.inTruth)
	if len(q.Query.Quantiles) > 0 {
		delete(q.counts, epoch-maxTruthEpochs) // these counts hold every value
	}
	return nil
}

// annotate gives any query's window the truth of the epochs behind its
// estimates. A sampled or very long window gets none.
func (p *pacedReplay) annotate(ctx context.Context, window *estimate.Window) error {
	p.mu.Lock()
	q := p.queries[window.Query]
	p.mu.Unlock()
	if q == nil || window.Epochs == 0 || window.EpochsSampled > 0 {
		return nil
	}
	from, until := q.Query.EpochAt(window.Start), q.Query.EpochAt(window.End)
	if until-from > maxTruthEpochs {
		return nil
	}
	if (window.EpochsOmitted > 0 || window.AnswersDropped > 0) && !p.knowsOmitted(q, from, until) {
		omitted, err := p.omittedEpochs(ctx, q.Query, window)
		if err != nil {
			return err
		}
		p.mu.Lock()
		maps.Copy(q.omitted, omitted)
		p.mu.Unlock()
	}
	epochs, err := epochsOf(q.Query, window)
	if err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	total := q.data.NewCounts()
	for _, epoch := range epochs {
		if len(q.omitted[epoch]) == q.Query.StratumCount() {
			continue
		}
		counts, known := q.counts[epoch]
		if !known {
			return nil // the query was submitted just as the clock jumped past this epoch's end
		}
		total.Add(counts.Without(q.omitted[epoch]))
	}
	total.Annotate(window)
	return nil
}

func (p *pacedReplay) knowsOmitted(q *pacedQuery, from, until query.Epoch) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for epoch := from; epoch < until; epoch++ {
		if _, known := q.omitted[epoch]; !known {
			return false
		}
	}
	return true
}

// omittedEpochs asks the aggregator which strata had too few answers in each of a window's epochs.
func (r *replay) omittedEpochs(ctx context.Context, q *query.Query, window *estimate.Window) (map[query.Epoch][]int, error) {
	r.restarting.Lock()
	defer r.restarting.Unlock()
	omitted := make(map[query.Epoch][]int)
	for epoch, err := range r.rig.Analyst.History(ctx, window.Query.String(),
		wire.History{From: window.Start, To: window.End, Step: q.Every}) {
		if err != nil {
			return nil, err
		}
		var strata []int
		for stratum := range q.StratumCount() {
			if epoch.Status == estimate.StatusTooFew || epoch.AnswersDropped > 0 && epoch.Strata[stratum].Answers == 0 {
				strata = append(strata, stratum)
			}
		}
		omitted[q.EpochAt(epoch.Start)] = strata
	}
	return omitted, nil
}
