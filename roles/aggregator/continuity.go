package aggregator

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"path/filepath"
	"sync"

	"privapprox/protocol"
	"privapprox/roles/aggregator/internal/store"
)

// An aggregator acknowledges and drops the runs of a query that its store does
// not have, and proxies then delete them. So it uses no store that lacks what
// the state folder shows to have existed, until its owner says so.

// errDiscontinuous marks such a store.
var errDiscontinuous = errors.New("the aggregator would drop runs, so it takes none")

const bookmarkFile = "cluster.json"

// bookmark is the newest entry that has been read from a cluster's log of plans.
type bookmark struct {
	Number int64  `json:"number"`
	Digest []byte `json:"digest"`
}

func planDigest(d *store.Document) []byte {
	sum := sha256.Sum256(d.Plan)
	return sum[:]
}

// continuity is what a cluster is checked against.
type continuity struct {
	mu       sync.Mutex
	bookmark bookmark
	// migrated is set once the cluster is known to have all that the folder's own store has.
	migrated bool
}

func (a *Aggregator) bookmarkPath() string { return filepath.Join(a.env.Dir, bookmarkFile) }

// openBookmark runs before the store is read. After a restore, all is read and shared anew.
func (a *Aggregator) openBookmark(restored bool) error {
	if restored {
		return errors.Join(removeNote(a.bookmarkPath()),
			a.register.SetCursor(readCursor, 0), a.register.SetCursor(manifestCursor, 0), a.register.SetCursor(pushedCursor, 0))
	}
	found, err := readNote(a.bookmarkPath(), &a.continuity.bookmark)
	if found && a.config.NATS.URL == "" {
		return protocol.Invalidf(`%w: its queries are in a NATS cluster; put url back under [aggregator.nats] in config.toml, `+
			`or run "privapprox recover" to go on without them`, errDiscontinuous)
	}
	return err
}

// moveBookmark records that the cluster's log has an entry.
func (a *Aggregator) moveBookmark(number int64, d *store.Document) {
	c := &a.continuity
	c.mu.Lock()
	defer c.mu.Unlock()
	if a.cluster == nil || number <= c.bookmark.Number {
		return
	}
	c.bookmark = bookmark{number, planDigest(d)}
	if err := writeNote(a.bookmarkPath(), c.bookmark); err != nil {
		a.env.Log.Warn("cannot record how far the cluster's log has been read; check the disk", "reason", err)
	}
}

// checkContinuity fails with errDiscontinuous if the store lacks something.
func (a *Aggregator) checkContinuity() error {
	if a.cluster == nil {
		return a.behind()
	}
	if err := a.checkLogs(); err != nil {
		return err
	}
	c := &a.continuity
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.migrated {
		return nil
	}
	var err error
	if c.migrated, err = isMigrated(a.env.Dir, a.cluster); err != nil || c.migrated {
		return err
	}
	return protocol.Invalidf(`%w: aggregator.db has queries or results that the NATS cluster lacks; stop the aggregator and run `+
		`"privapprox cluster migrate --nats URL", or delete aggregator.db and runs/ to give them up`, errDiscontinuous)
}

func (a *Aggregator) checkLogs() error {
	a.continuity.mu.Lock()
	mark := a.continuity.bookmark
	a.continuity.mu.Unlock()
	signed, _, err := a.register.Cursor(readCursor)
	whole := true
	if err == nil && signed > 0 {
		whole, err = a.cluster.HasSigned(signed)
	}
	if err == nil && whole && mark.Number > 0 {
		var d *store.Document
		d, err = a.cluster.Document(mark.Number)
		whole = d != nil && bytes.Equal(planDigest(d), mark.Digest)
	}
	if err != nil || whole {
		return err
	}
	return protocol.Invalidf("%w: the NATS cluster lacks records that it once had; check url in config.toml and the servers' store_dir. "+
		`If the data is lost, stop every aggregator and run "privapprox recover" on each`, errDiscontinuous)
}
