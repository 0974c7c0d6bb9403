package aggregator

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/mattn/go-sqlite3"

	"privapprox/roles/internal/disk"
)

// checkDisk fails if the state folder cannot be written to, or has lost a part.
func (c *closer) checkDisk() error {
	return cmp.Or(disk.Check(c.env.Dir), disk.Present(c.register.Path()), c.store.Check())
}

func isDiskError(err error) bool {
	return errors.As(err, new(*fs.PathError)) || errors.As(err, new(*os.LinkError)) || errors.As(err, new(sqlite3.Error))
}

// noteStoring records whether the disk took a proxy's run, and logs the first of a
// series that it did not. It returns what to tell the proxy.
func (c *closer) noteStoring(proxy peer.ID, err error) error {
	if !isDiskError(err) {
		if err == nil {
			c.mu.Lock()
			delete(c.unstored, proxy)
			c.mu.Unlock()
		}
		return err
	}
	cause := c.checkDisk()
	c.mu.Lock()
	defer c.mu.Unlock()
	if cause != nil {
		err = cause
		c.started = c.env.Clock.Running() // no proxy can deliver, so none is late
	}
	if len(c.unstored) == 0 {
		c.env.Log.Error("cannot store runs; the proxies keep them meanwhile", "reason", err)
	}
	c.unstored[proxy] = err
	return fmt.Errorf("the fault is on its own disk: %w", err)
}

// problem returns what keeps the aggregator itself from working, if anything does.
func (c *closer) problem() error {
	if err := c.store.halted(); err != nil {
		return err
	}
	if err := c.checkDisk(); err != nil {
		return fmt.Errorf("cannot store runs or results: %w", err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	// A disk with some room may still refuse a run or an epoch. Both are tried again within seconds.
	if err := c.refusedRun(); err != nil {
		return fmt.Errorf("cannot store a run: %w", err)
	}
	for _, l := range c.queries.running() {
		if s := c.stateOf(l); s.problem != "" {
			return c.store.ownFault(fmt.Errorf("the query %s %s", s.entry.Query.Name, s.problem))
		}
	}
	return nil
}

// refusedRun returns why the disk refused the last run of a proxy that is still
// trying. It is called with the lock held.
func (c *closer) refusedRun() error {
	for proxy, err := range c.unstored {
		if c.env.Host.Network().Connectedness(proxy) == network.Connected {
			return err
		}
	}
	return nil
}

// standing returns a query's state, why its next epoch could not be closed, and,
// if that is well past its seal time with fewer than k operators' runs, what it waits for.
func (c *closer) standing(l *liveQuery) (state queryState, problem, waiting string) {
	const grace = 2 * time.Second
	now := c.env.Clock.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.stateOf(l)
	if _, quorum := c.nextEpoch(s).quorum(); !quorum && now.Sub(s.entry.DueAt(s.next)) > grace {
		waiting = fmt.Sprintf("too few proxies (%d) have sealed the epoch that ended at %s; it waits up to %s for more",
			len(s.seals), s.entry.Query.End(s.next).Format(time.RFC3339), c.config.WaitLimit)
		if err := c.refusedRun(); err != nil {
			waiting = "the aggregator cannot store the proxies' runs: " + err.Error()
		}
	}
	return s.queryState, s.problem, waiting
}
