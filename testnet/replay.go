package testnet

import (
	"context"
	"math"
	"sync"

	"golang.org/x/sync/errgroup"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/analyst"
	"privapprox/testnet/internal/dataset"
)

// Summary is how a replay went, as far as it came.
type Summary struct {
	Epochs, Windows int
	// Intervals counts the buckets of all windows, and Held those whose count
	// was within its error of the truth.
	Intervals, Held int
	// Answers counts those that devices sent, and Bytes their batches to all
	// proxies, before libp2p's own framing.
	Answers, Bytes int64
	// Privacy is that of the last window.
	Privacy estimate.Privacy
	// EpsilonSpent is the most that a device's ledger held for any one day.
	EpsilonSpent float64
}

// replay is one call of Run.
type replay struct {
	*Testnet

	mu      sync.Mutex
	truths  map[query.Epoch]dataset.Counts
	summary Summary
}

// Run replays the data, once. It hands each window to publish as the analyst
// receives it, with the truth filled in. The summary is valid with an error too.
func (t *Testnet) Run(ctx context.Context, publish func(*estimate.Window) error) (Summary, error) {
	r := &replay{Testnet: t, truths: make(map[query.Epoch]dataset.Counts)}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return r.runEpochs(ctx) })
	group.Go(func() error { return r.followWindows(ctx, publish) })
	err := group.Wait()
	for _, member := range t.rig.Clients {
		if member.Node != nil {
			status := member.Node.Client.Status()
			r.summary.Answers += status.Answers
			r.summary.Bytes += status.BytesSent
		}
	}
	return r.summary, err
}

func (r *replay) runEpochs(ctx context.Context) error {
	for epoch := r.data.First; epoch < r.data.Until; epoch++ {
		truths, err := r.data.Truths(ctx, epoch)
		if err != nil {
			return err
		}
		r.mu.Lock()
		r.truths[epoch] = r.data.Count(truths, func(int) bool { return true })
		r.mu.Unlock()

		if err := r.rig.RunEpoch(ctx, r.query, epoch); err != nil {
			return err
		}
		for _, member := range r.rig.Clients {
			if member.Node != nil {
				r.summary.EpsilonSpent = max(r.summary.EpsilonSpent, member.Node.Client.EpsilonSpent())
			}
		}
		if r.summary.Epochs++; r.config.Progress != nil {
			r.config.Progress(r.summary.Epochs, r.setup.Epochs)
		}
	}
	return r.rig.Drain(ctx, r.query.ID, r.data.Until)
}

func (r *replay) followWindows(ctx context.Context, publish func(*estimate.Window) error) error {
	for window, err := range r.rig.Analyst.Watch(ctx, r.query.ID.String(), analyst.WatchOptions{Last: math.MaxInt64}) {
		if err != nil {
			return err
		}
		truth, err := r.truthOf(ctx, window)
		if err != nil {
			return err
		}
		truth.Annotate(window)
		r.summary.add(window)
		if err := publish(window); err != nil {
			return err
		}
	}
	return nil
}

// truthOf sums the truth over the epochs behind a window's estimates.
func (r *replay) truthOf(ctx context.Context, window *estimate.Window) (dataset.Counts, error) {
	q, omitted := r.query.Query, make(map[query.Epoch]bool)
	if window.Epochs > 0 && window.EpochsOmitted > 0 {
		for epoch, err := range r.rig.Analyst.History(ctx, r.query.ID.String(), wire.History{From: window.Start, To: window.End, Step: q.Every}) {
			if err != nil {
				return nil, err
			}
			omitted[q.EpochAt(epoch.Start)] = epoch.Status == estimate.StatusTooFew
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	total := r.data.NewCounts()
	for epoch, counts := range r.truths {
		switch {
		case epoch < q.EpochAt(window.Start):
			delete(r.truths, epoch)
		case epoch < q.EpochAt(window.End) && !omitted[epoch]:
			total.Add(counts)
		}
	}
	return total, nil
}

func (s *Summary) add(window *estimate.Window) {
	s.Windows++
	s.Privacy = window.Privacy
	for _, bucket := range window.Buckets {
		s.Intervals++
		if math.Abs(bucket.Count-float64(*bucket.Truth)) <= bucket.CountError {
			s.Held++
		}
	}
}
