package aggregator

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/mattn/go-sqlite3"

	"privapprox/roles/aggregator/internal/store"
	"privapprox/roles/internal/disk"
)

// checkDisk fails if the state folder cannot be written to, or has lost a part.
func (a *Aggregator) checkDisk() error {
	if err := cmp.Or(disk.Check(a.env.Dir), disk.Present(a.register.Path())); err != nil {
		return err
	}
	if folder, ok := a.store.(*store.Folder); ok {
		return folder.Check()
	}
	return nil
}

func isDiskError(err error) bool {
	return errors.As(err, new(*fs.PathError)) || errors.As(err, new(*os.LinkError)) || errors.As(err, new(sqlite3.Error))
}

// noteStoring records whether the disk took a proxy's run, and logs the first of a
// series that it did not. It returns what to tell the proxy.
func (a *Aggregator) noteStoring(proxy peer.ID, err error) error {
	if !isDiskError(err) {
		if err == nil {
			a.mu.Lock()
			delete(a.unstored, proxy)
			a.mu.Unlock()
		}
		return err
	}
	cause := a.checkDisk()
	a.mu.Lock()
	defer a.mu.Unlock()
	if cause != nil {
		err = cause
		a.started = a.env.Clock.Running() // no proxy can deliver, so none is late
	}
	if len(a.unstored) == 0 {
		a.env.Log.Error("cannot store runs; the proxies keep them meanwhile", "reason", err)
	}
	a.unstored[proxy] = err
	return fmt.Errorf("the fault is on its own disk: %w", err)
}

// problem returns what keeps the aggregator itself from working, if anything does.
func (a *Aggregator) problem() error {
	if err := a.behind(); err != nil {
		return err
	}
	if err := a.checkDisk(); err != nil {
		return fmt.Errorf("cannot store runs or results: %w", err)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	// A disk with some room may still refuse a run or an epoch. Both are tried again within seconds.
	if err := a.refusedRun(); err != nil {
		return fmt.Errorf("cannot store a run: %w", err)
	}
	for _, l := range a.queries {
		if a.cluster == nil && l.problem != "" && !l.ended() {
			return fmt.Errorf("the query %s %s", l.entry.Query.Name, l.problem)
		}
	}
	return nil
}

// refusedRun returns why the disk refused the last run of a proxy that is still
// trying. It is called with the lock held.
func (a *Aggregator) refusedRun() error {
	for proxy, err := range a.unstored {
		if a.env.Host.Network().Connectedness(proxy) == network.Connected {
			return err
		}
	}
	return nil
}

// storeCursor is set, in the register, once the aggregator has had a store.
const storeCursor = "has store"

// openFolderStore makes a new store only at the first start, or after a recovery.
func (a *Aggregator) openFolderStore(restored bool) (*store.Folder, error) {
	if store.Exists(a.env.Dir) {
		return store.Open(a.env.Dir)
	}
	if restored {
		if err := store.Abandon(a.env.Dir); err != nil {
			return nil, err
		}
		return store.Open(a.env.Dir)
	}
	if _, had, err := a.register.Cursor(storeCursor); err != nil {
		return nil, err
	} else if had {
		return nil, fmt.Errorf("%s is missing, with every query and result; restore it from a backup if there is one, "+
			`and run "privapprox recover --dir %s"`, filepath.Join(a.env.Dir, "aggregator.db"), a.env.Dir)
	}
	return store.Open(a.env.Dir)
}
