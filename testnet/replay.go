package testnet

import (
	"cmp"
	"context"
	"errors"
	"math"
	"sync"

	"golang.org/x/sync/errgroup"

	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/analyst"
	"privapprox/testnet/internal/dataset"
	"privapprox/testnet/internal/rig"
)

// Summary is how a replay went, as far as it came.
type Summary struct {
	Epochs, Windows int
	// Intervals counts those of all windows' buckets, groups, means, totals
	// and quantiles, and Held those that had the truth in them.
	Intervals, Held int
	// Answers counts those that honest devices sent, and Bytes their batches to all
	// proxies, before libp2p's own framing.
	Answers, Bytes int64
	// Privacy is that of the last window.
	Privacy estimate.Privacy
	// EpsilonSpent is the most that a device's ledger held for any one day for
	// local queries, and SummedEpsilonSpent for summed ones.
	EpsilonSpent, SummedEpsilonSpent float64
	// Faults says what each did, and Proxies how the aggregator saw each proxy.
	Faults  []FaultReport
	Proxies []wire.ProxyStatus
}

// replay is one call of Run.
type replay struct {
	*Testnet

	mu      sync.Mutex
	truths  map[query.Epoch]dataset.Counts
	summary Summary

	first      subject
	random     *mechanism.Random
	restarts   [3]int64   // of clients, proxies and the aggregator
	restarting sync.Mutex // held while a node is away
}

// Run replays the data, once. It hands each window to publish as the analyst
// receives it, with the truth filled in. The summary is valid with an error too.
func (t *Testnet) Run(ctx context.Context, publish func(*estimate.Window) error) (Summary, error) {
	r := t.newReplay()
	t.replayed = r
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return r.runEpochs(ctx) })
	group.Go(func() error { return r.followWindows(ctx, r.annotate, publish) })
	err := group.Wait()
	summary, failure := r.summarize()
	return summary, cmp.Or(err, failure)
}

func (t *Testnet) newReplay() *replay {
	return &replay{Testnet: t, truths: make(map[query.Epoch]dataset.Counts), first: newSubject(t.query, t.data),
		random: mechanism.NewRandom()}
}

// summarize completes the summary, once.
func (r *replay) summarize() (_ Summary, err error) {
	for _, member := range running(r.rig.Clients) {
		r.addTraffic(member)
	}
	for _, f := range r.setup.Faults {
		r.summary.Faults = append(r.summary.Faults, r.report(f))
	}
	if aggregator := r.rig.Aggregator.Node; aggregator != nil {
		status, failure := aggregator.Aggregator.Status()
		r.summary.Proxies = status.Proxies
		err = failure
	}
	return r.summary, err
}

// addTraffic is called as a client's process ends, since its counts end with it.
func (r *replay) addTraffic(member *rig.Member) {
	if client := member.Node.Client; client != nil {
		status := client.Status()
		r.summary.Answers += status.Answers
		r.summary.Bytes += status.BytesSent
	}
}

func (r *replay) runEpochs(ctx context.Context) error {
	for epoch := r.data.First; epoch < r.data.Until; epoch++ {
		truths, err := r.data.Truths(ctx, epoch)
		if err != nil {
			return err
		}
		r.mu.Lock()
		r.truths[epoch] = r.data.Count(truths, r.config.inTruth)
		r.mu.Unlock()

		if err := r.runEpoch(ctx, epoch, truths.Bins); err != nil {
			return err
		}
		r.countEpoch()
	}
	return r.rig.Drain(ctx, r.query.ID, r.data.Until)
}

// countEpoch is called when an epoch of the first query has been through its phases.
func (r *replay) countEpoch() {
	for _, member := range running(r.rig.Clients) {
		status := member.Node.Client.Status()
		r.summary.EpsilonSpent = max(r.summary.EpsilonSpent, status.EpsilonSpent)
		r.summary.SummedEpsilonSpent = max(r.summary.SummedEpsilonSpent, status.SummedEpsilonSpent)
	}
	r.summary.Epochs++
	if r.config.Progress != nil {
		r.config.Progress(r.summary.Epochs, r.setup.Epochs)
	}
}

// runEpoch takes an epoch through its phases, with the faults between them.
func (r *replay) runEpoch(ctx context.Context, epoch query.Epoch, truths []mechanism.Truth) error {
	if r.config.has(ProxyDown) && epoch == r.data.First+1 {
		if err := r.rig.Proxies[len(r.rig.Proxies)-1].Stop(); err != nil {
			return err
		}
	}
	if err := cmp.Or(r.rig.Clock.Jump(ctx, r.query.Query.End(epoch)), r.stopAt(ctx, epoch)); err != nil {
		return err
	}
	for phase := rig.Recorded; phase <= rig.Last(r.query.Query); phase++ {
		if err := cmp.Or(r.rig.Reach(ctx, r.query, epoch, phase), r.notePlan()); err != nil {
			return err
		}
		if phase == rig.Sent {
			if err := r.misanswer(ctx, &r.first, epoch, truths); err != nil {
				return err
			}
		}
		if err := r.restartSome(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (r *replay) followWindows(ctx context.Context, annotate func(context.Context, *estimate.Window) error,
	publish func(*estimate.Window) error) error {
	for window, err := range r.rig.Analyst.Watch(ctx, r.query.ID.String(), analyst.WatchOptions{Last: math.MaxInt64}) {
		if errors.Is(err, analyst.ErrUnreachable) && r.config.has(Restart) && r.summary.Windows == 0 && ctx.Err() == nil {
			// A watch outlasts a restart only once it has reached the aggregator.
			r.restarting.Lock()
			_, err = r.rig.Analyst.List(ctx)
			r.restarting.Unlock()
			if err == nil {
				return r.followWindows(ctx, annotate, publish)
			}
		}
		if err != nil {
			return err
		}
		if err := annotate(ctx, window); err != nil {
			return err
		}
		r.summary.add(window)
		if err := publish(window); err != nil {
			return err
		}
	}
	return nil
}

// annotate gives a window of the first query the truth of the epochs behind its estimates.
func (r *replay) annotate(ctx context.Context, window *estimate.Window) error {
	q := r.query.Query
	epochs, err := epochsOf(q, window)
	if err != nil {
		return err
	}
	var omitted map[query.Epoch][]int
	if window.Epochs > 0 && (window.EpochsOmitted > 0 || window.AnswersDropped > 0) {
		if omitted, err = r.omittedEpochs(ctx, q, window); err != nil {
			return err
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	total := r.data.NewCounts()
	for _, epoch := range epochs {
		if counts, known := r.truths[epoch]; known {
			total.Add(counts.Without(omitted[epoch]))
		}
	}
	total.Annotate(window)
	return nil
}
