package aggregator

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/cluster"
	"privapprox/roles/aggregator/internal/store"
)

// clustered is the backend of an aggregator that keeps its state in NATS, with others.
type clustered struct {
	*common
	*cluster.Cluster
	// exchanging lets one goroutine at a time exchange manifests and certificates.
	exchanging sync.Mutex
	// declared is set, under that lock, once the others can see what this release reads.
	declared bool

	mu       sync.Mutex
	bookmark bookmark
	// migrated is set once the cluster is known to have all that the folder's own store has.
	migrated bool
}

// begin lets a new member know the fleet before it is called.
func (c *clustered) begin(int64) { c.passOn() }

// takesExtended keeps from the log what would halt a member of the first release, for every query.
func (c *clustered) takesExtended() error {
	for _, member := range c.env.Directory.History().Latest().Aggregators {
		if member.ID == c.env.Host.ID() {
			continue
		}
		if upgraded, err := c.ReadsExtended(member.ID); err != nil {
			return err
		} else if !upgraded {
			return protocol.Invalidf("aggregator %s has not run a privapprox that can read this kind of query; "+
				`upgrade and start it, or remove it with "privapprox fleet revoke"`, member.ID)
		}
	}
	return nil
}

func (c *clustered) passOn()                 { _ = c.exchange() } // startWork tries again, and logs a failure
func (*clustered) outage(failure error) bool { return storeAway(failure) }

// A cluster is checked by its bookmark and reports through clusterStatus, so it needs none of these.
func (*clustered) hearProxy(peer.ID, *wire.CatchUp) (protocol.Signed, error) { return nil, nil }
func (*clustered) hearRun(store.Run, *liveQuery) error                       { return nil }
func (*clustered) hearRevision(store.Run, *liveQuery, uint32) error          { return nil }
func (*clustered) halted() error                                             { return nil }
func (*clustered) takesRuns() error                                          { return nil }
func (*clustered) Check() error                                              { return nil }
func (*clustered) ownFault(error) error                                      { return nil }

// refresh serves what is known while NATS is away, once the log has been read whole.
func (c *clustered) refresh() error {
	err := c.queries.readLog()
	for _, l := range c.queries.running() {
		if err == nil {
			err = c.queries.readNext(l)
		}
	}
	if errors.Is(err, store.ErrUnavailable) && c.queries.caughtUp.Load() {
		return nil
	}
	return err
}

// lookEvery is how long, in real time, an aggregator can miss what another wrote.
const lookEvery = time.Second

// startWork works on the cluster's tasks, and keeps up with its other members.
func (c *clustered) startWork() {
	c.group.Go(c.Work)
	c.group.Loop(c.env.Clock.Alarm(), c.sweep)
	c.group.Defer(c.Changed.Watch(c.closeAlarm.Wake))
	c.group.Go(func(ctx context.Context) {
		ticker := time.NewTicker(lookEvery)
		defer ticker.Stop()
		for logged := ""; ; {
			c.closeAlarm.Wake()
			if err := c.exchange(); err != nil && !storeAway(err) && err.Error() != logged {
				logged = err.Error()
				c.env.Log.Error("cannot exchange what the fleet key signed with the other aggregators", "reason", err)
			}
			select {
			case <-ticker.C:
			case <-ctx.Done():
				return
			}
		}
	})
}

// The register's cursors into the cluster's log of what the fleet key signed.
const (
	readCursor     = "cluster read"
	manifestCursor = "cluster manifest"
	pushedCursor   = "cluster pushed"
	// certificatesAtOnce keeps an entry under a NATS server's limit on a message.
	certificatesAtOnce = 250
)

// exchange leaves the schema for last, so that a damaged one holds up no revocation.
func (c *clustered) exchange() error {
	if err := c.exchangeSigned(); err != nil {
		return err
	}
	return c.exchangeSchema()
}

// exchangeSigned takes the manifests and certificates that other aggregators were
// given, and passes on this one's. They are signed, so NATS need not be trusted with them.
func (c *clustered) exchangeSigned() error {
	c.exchanging.Lock()
	defer c.exchanging.Unlock()
	if err := c.checkContinuity(); err != nil {
		return err
	}
	if !c.declared {
		if err := c.DeclareExtended(c.env.Host.ID()); err != nil {
			return err
		}
		c.declared = true
	}
	read, _, badRead := c.register.Cursor(readCursor)
	version, _, badVersion := c.register.Cursor(manifestCursor)
	pushed, _, badPushed := c.register.Cursor(pushedCursor)
	entries, err := c.Signed(read)
	if err := errors.Join(badRead, badVersion, badPushed, err); err != nil {
		return err
	}
	for _, entry := range entries {
		unmerged := c.env.Directory.Merge(entry.Manifests)
		if err := errors.Join(unmerged, c.register.Add(c.env.Directory.History(), entry.Certificates)); err != nil {
			c.env.Log.Warn("refused what another aggregator passed on", "reason", err)
		}
		read++
	}
	history := c.env.Directory.History()
	certificates, next, err := c.register.Page(pushed)
	if err != nil {
		return err
	}
	var ours []wire.Sync
	for _, manifest := range history.After(uint64(version)) {
		ours = append(ours, wire.Sync{Manifests: []protocol.Signed{manifest}})
	}
	for some := range slices.Chunk(certificates, certificatesAtOnce) {
		ours = append(ours, wire.Sync{Certificates: some})
	}
	if len(entries)+len(ours) == 0 {
		return nil
	}
	for _, entry := range ours {
		if err := c.AppendSigned(read, entry); errors.Is(err, store.ErrConflict) {
			return c.register.SetCursor(readCursor, read) // the rest goes next time
		} else if err != nil {
			return err
		}
		read++
	}
	return errors.Join(c.register.SetCursor(readCursor, read), c.register.SetCursor(pushedCursor, next),
		c.register.SetCursor(manifestCursor, int64(history.Latest().Version)))
}

func (c *clustered) clusterStatus() *ClusterStatus {
	h, err := c.Health()
	status := &ClusterStatus{
		Server: h.Server, Version: h.Version, Replicas: h.Replicas, Current: h.Current,
		RunBytes: h.RunBytes, Tasks: h.Tasks, SharesJoined: h.SharesJoined,
	}
	// A server that does not answer is not waited for twice.
	if !errors.Is(err, context.DeadlineExceeded) {
		err = cmp.Or(c.checkContinuity(), err)
	}
	if err != nil {
		status.Problem = err.Error()
	}
	return status
}

// sweepEvery bounds how long a closed epoch's runs stay in a cluster that is up.
const sweepEvery = 10 * time.Minute

// sweep deletes the runs that closing left in the cluster, and returns when to look again.
func (c *clustered) sweep(ctx context.Context) time.Time {
	err := c.Sweep(func(id query.ID, epoch query.Epoch) bool {
		l := c.queries.byID(id)
		if l == nil {
			return false // the log may have it by now
		}
		state := l.snapshot()
		return epoch < state.next || state.ended()
	})
	if err != nil && ctx.Err() == nil {
		c.env.Log.Debug("cannot look for the runs of closed epochs; will try again", "reason", err)
	}
	return c.env.Clock.Now().Add(sweepEvery)
}
