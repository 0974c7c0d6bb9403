package aggregator

import (
	"errors"
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/join"
	"privapprox/roles/aggregator/internal/store"
)

// backend is the store, with all that differs between a single aggregator and a member of a cluster.
type backend interface {
	join.Store
	// begin is called before any peer is served, and startWork once the parts run.
	begin(recovered int64)
	startWork()
	// refresh brings the catalog up to date before a caller is served.
	refresh() error
	// passOn gives other aggregators the manifests and certificates that they lack.
	passOn()

	// checkContinuity fails with errDiscontinuous if the store lacks something that it once had.
	checkContinuity() error
	// noteLog records the newest entry read from the log of plans, for checkContinuity.
	noteLog(number int64, d *store.Document)
	// hearProxy checks a proxy's catch-up for signs of such a loss, and returns a checkpoint for it to keep.
	hearProxy(proxy peer.ID, request *wire.CatchUp) (protocol.Signed, error)
	// hearRun does so for a run, whose query is nil if unknown, and hearRevision for the highest revision in it.
	hearRun(run store.Run, l *liveQuery) error
	hearRevision(run store.Run, l *liveQuery, revision uint32) error
	// halted returns the loss that those signs have shown.
	halted() error

	// takesRuns fails if the fleet can have queries that this store never learns of.
	takesRuns() error
	// takesExtended fails unless every aggregator can read a query of an extended kind.
	takesExtended() error
	// Check fails if the store's part of the state folder cannot be written to.
	Check() error
	// outage reports whether a failure is one that time-outs must wait out.
	outage(failure error) bool
	// ownFault returns a failure to close an epoch if this machine is to blame for it.
	ownFault(failure error) error
	clusterStatus() *ClusterStatus
}

// openBackend is the one place that asks whether the store is a cluster.
// After a restore, a cluster's logs are read and passed on from their start.
func openBackend(c *common, restored bool) (backend, error) {
	var mark bookmark
	var found bool
	var err error
	path := filepath.Join(c.env.Dir, bookmarkFile)
	if restored {
		err = errors.Join(removeNote(path), c.register.SetCursor(readCursor, 0),
			c.register.SetCursor(manifestCursor, 0), c.register.SetCursor(pushedCursor, 0))
	} else {
		found, err = readNote(path, &mark)
	}
	switch {
	case err != nil:
		return nil, err
	case c.config.NATS.URL != "":
		shared, err := c.config.NATS.open(c.env.Directory.History().Fleet())
		return &clustered{common: c, Cluster: shared, bookmark: mark}, err
	case found:
		return nil, protocol.Invalidf(`%w: its queries are in a NATS cluster; put url back under [aggregator.nats] in config.toml, `+
			`or run "privapprox recover" to go on without them`, errDiscontinuous)
	}
	s := &single{common: c, signs: make(map[peer.ID]string)}
	if err := s.takesRuns(); err != nil {
		return nil, protocol.Invalidf("%w", err)
	}
	s.Folder, err = s.openFolderStore(restored)
	return s, err
}
