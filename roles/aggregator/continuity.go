package aggregator

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"path/filepath"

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

func (c *clustered) noteLog(number int64, d *store.Document) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if number <= c.bookmark.Number {
		return
	}
	c.bookmark = bookmark{number, planDigest(d)}
	if err := writeNote(filepath.Join(c.env.Dir, bookmarkFile), c.bookmark); err != nil {
		c.env.Log.Warn("cannot record how far the cluster's log has been read; check the disk", "reason", err)
	}
}

func (c *clustered) checkContinuity() error {
	if err := c.checkLogs(); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.migrated {
		return nil
	}
	var err error
	if c.migrated, err = isMigrated(c.env.Dir, c.Cluster); err != nil || c.migrated {
		return err
	}
	return protocol.Invalidf(`%w: aggregator.db has queries or results that the NATS cluster lacks; stop the aggregator and run `+
		`"privapprox cluster migrate --nats URL", or delete aggregator.db and runs/ to give them up`, errDiscontinuous)
}

func (c *clustered) checkLogs() error {
	c.mu.Lock()
	mark := c.bookmark
	c.mu.Unlock()
	signed, _, err := c.register.Cursor(readCursor)
	whole := true
	if err == nil && signed > 0 {
		whole, err = c.HasSigned(signed)
	}
	if err == nil && whole && mark.Number > 0 {
		var d *store.Document
		d, err = c.Document(mark.Number)
		whole = d != nil && bytes.Equal(planDigest(d), mark.Digest)
	}
	if err != nil || whole {
		return err
	}
	return protocol.Invalidf("%w: the NATS cluster lacks records that it once had; check url in config.toml and the servers' store_dir. "+
		`If the data is lost, stop every aggregator and run "privapprox recover" on each`, errDiscontinuous)
}
