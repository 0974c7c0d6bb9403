package aggregator

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/roles/aggregator/internal/cluster"
	"privapprox/roles/aggregator/internal/join"
	"privapprox/roles/aggregator/internal/store"
)

// Migrate copies a stopped aggregator's queries, history and open runs from its
// state folder into a cluster, and returns how many there are. It leaves the
// folder as it was, and if it is cut short it can be run again.
func Migrate(ctx context.Context, dir string, fleet peer.ID, config NATS) (queries int, epochs int64, err error) {
	from, err := store.Open(dir)
	if err != nil {
		return 0, 0, err
	}
	defer from.Close()
	err = config.use(ctx, fleet, func(to *cluster.Cluster) error {
		documents, err := copyLog(from, to)
		if err != nil {
			return err
		}
		for _, d := range documents {
			if d.Query == nil {
				continue
			}
			copied, err := copyEpochs(ctx, from, to, d)
			queries++
			epochs += copied
			if err != nil {
				return err
			}
			if err := copyRuns(from, to, d); err != nil {
				return err
			}
		}
		return copyCounts(from, to)
	})
	return queries, epochs, err
}

func copyLog(from *store.Folder, to *cluster.Cluster) ([]store.Document, error) {
	ours, badOurs := from.Documents(0)
	theirs, badTheirs := to.Documents(0)
	if err := errors.Join(badOurs, badTheirs); err != nil {
		return nil, err
	}
	for i, d := range ours {
		if i >= len(theirs) {
			if err := to.Append(int64(i), d); err != nil {
				return nil, err
			}
		} else if !bytes.Equal(theirs[i].Plan, d.Plan) {
			return nil, protocol.Invalidf("the cluster already has other queries of this fleet, and the two cannot be merged; " +
				"migrate before any aggregator uses it")
		}
	}
	return ours, nil
}

func copyEpochs(ctx context.Context, from *store.Folder, to *cluster.Cluster, d store.Document) (int64, error) {
	kept, badKept := from.KeptFrom(d.ID)
	until, badUntil := from.Next(d.ID)
	if err := errors.Join(badKept, badUntil); err != nil {
		return 0, err
	}
	if err := to.Keep(d.ID, kept); err != nil {
		return 0, err
	}
	next, err := to.Next(d.ID)
	if err != nil {
		return 0, err
	}
	return int64(until - kept), from.Epochs(d.ID, next, until, func(e *estimate.Epoch) error {
		return errors.Join(ctx.Err(), to.CloseEpoch(d.ID, e, nil))
	})
}

func copyRuns(from *store.Folder, to *cluster.Cluster, d store.Document) error {
	q, err := query.Open(d.Query)
	if err != nil {
		return err
	}
	p, err := plan.Open(d.Plan, q)
	if err != nil {
		return err
	}
	kind := join.KindOf(p.Scheme)
	return from.EachRun(d.ID, func(run store.Run, at time.Time, length int64, records io.Reader) error {
		shape := store.Shape{RecordSize: kind.RecordSize(), Records: length / int64(kind.RecordSize())}
		if err := to.PutRun(run, shape, at, kind.Check(records, shape.Records, nil)); !errors.Is(err, store.ErrConflict) {
			return err
		}
		return nil
	})
}

func copyCounts(from *store.Folder, to *cluster.Cluster) error {
	proxies, err := from.Proxies()
	for _, id := range proxies {
		ours, badOurs := from.Proxy(id)
		theirs, badTheirs := to.Proxy(id)
		if err = errors.Join(err, badOurs, badTheirs); err == nil && theirs.Runs+theirs.Missed == 0 {
			err = to.Count(ours)
		}
	}
	return err
}

// isMigrated reports whether a cluster has the plans, closed epochs and open runs of a folder's store.
func isMigrated(dir string, to *cluster.Cluster) (bool, error) {
	if !store.Exists(dir) {
		return true, nil
	}
	theirs, err := to.Documents(0)
	if err != nil {
		return false, err
	}
	from, err := store.Open(dir)
	if err != nil {
		return false, err
	}
	defer from.Close()
	ours, err := from.Documents(0)
	if err != nil || len(ours) > len(theirs) {
		return false, err
	}
	for i, d := range ours {
		if !bytes.Equal(d.Plan, theirs[i].Plan) {
			return false, nil
		}
		if d.Query != nil {
			if copied, err := hasEpochs(from, to, d.ID); err != nil || !copied {
				return false, err
			}
		}
	}
	return true, nil
}

func hasEpochs(from *store.Folder, to *cluster.Cluster, id query.ID) (bool, error) {
	ours, badOurs := from.Next(id)
	lacking := query.Epoch(math.MinInt64) // the newest epoch with a run that the cluster lacks
	badRuns := from.EachRun(id, func(run store.Run, _ time.Time, _ int64, _ io.Reader) error {
		seals, err := to.Seals(id, run.Epoch, []peer.ID{run.Proxy})
		if len(seals) == 0 {
			lacking = max(lacking, run.Epoch)
		}
		return err
	})
	// Read last, since an epoch's runs go when it closes.
	theirs, badTheirs := to.Next(id)
	return theirs >= ours && theirs > lacking, errors.Join(badOurs, badRuns, badTheirs)
}
