package testnet

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"privapprox/node/dashboard"
	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
)

// Dashboard says how a testnet serves the dashboard.
type Dashboard struct {
	// Address is HOST:PORT. Without one there is no dashboard.
	Address string
	// Token is required of browsers, and must be set for any address but loopback.
	Token string
	// Pace is the least real time from one epoch to the next, of the running
	// query whose epochs are shortest. Zero replays as fast as the nodes answer.
	Pace time.Duration
}

// Serve takes the place of Run where Config.Dashboard has an address. It serves
// the page and runs whichever queries are submitted there too, until ctx ends,
// which is no error. The first query's windows go to publish, and its summary to
// finished, once it has ended or ctx has. While no query runs the clock stands
// still, and past their end the readings repeat, shifted in time.
func (t *Testnet) Serve(ctx context.Context, publish func(*estimate.Window) error, finished func(Summary) error) error {
	if t.dashboard == nil {
		return errors.New("this testnet has no dashboard; set Config.Dashboard.Address, or call Run")
	}
	p := &pacedReplay{replay: t.newReplay(), queries: map[query.ID]*pacedQuery{}, repeater: t.data.Repeater()}
	label := "Testnet, replayed data"
	if t.data.Synthetic {
		label = "Testnet, synthetic data"
	}
	t.dashboard.Serve(dashboard.Options{Analyst: t.rig.Analyst.Analyst, Label: label, Annotate: p.annotate})

	reported := false
	followed := make(chan struct{})
	report := func() error {
		reported = true
		summary, err := p.summarize()
		return errors.Join(err, finished(summary))
	}
	group, running := errgroup.WithContext(ctx)
	group.Go(func() error {
		err := p.followWindows(running, p.annotate, publish)
		if err == nil {
			close(followed)
		}
		return err
	})
	group.Go(func() (err error) {
		for pending := followed; err == nil; {
			select {
			case <-pending:
				pending = nil
				err = report()
			default:
				err = p.step(running)
			}
		}
		return err
	})
	err := group.Wait()
	if ctx.Err() == nil {
		return err
	}
	if reported {
		return nil
	}
	return report()
}
