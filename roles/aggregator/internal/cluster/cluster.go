// Package cluster keeps the state that several aggregators share in NATS
// JetStream, which does all the replication, queueing and agreement.
//
// Whatever must happen once is a message on a subject of its own, published
// only if that subject has none. A fleet has three streams:
//
//	STATE  log.N, fleet.N            plans, and what the fleet key signed, in order
//	       seal.Q.E.PROXY            where a run's chunks are
//	       late.Q.E.PROXY            a late run that has been counted
//	       closing.Q.E               the decision to close an epoch
//	       tally.Q.E.CELL.PART.ROUND one task's result
//	       epoch.Q.E, kept.Q         closed epochs, and the oldest not pruned
//	       proxy.PROXY               a proxy's counts
//	       extended.AGGREGATOR       it can read queries of an extended kind
//	       schema                    the owner's newest schema
//	RUNS   Q.E                       chunks of runs
//	WORK   Q.E.CELL.PART.ROUND       a work queue of ranges of message IDs to join
package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"privapprox/protocol/query"
	"privapprox/roles/aggregator/internal/store"
	"privapprox/roles/internal/signal"
)

// callTime bounds one call to JetStream.
const callTime = 5 * time.Second

// Options say which cluster, and whose streams in it.
type Options struct {
	URL      string
	Connect  []nats.Option
	Fleet    peer.ID
	Replicas int
}

// Cluster is a join.Store.
type Cluster struct {
	options   Options
	partBytes int64
	conn      *nats.Conn
	js        jetstream.JetStream
	ctx       context.Context // ends with Close
	cancel    context.CancelFunc
	// Changed fires when any aggregator has written something. It is a hint, and may be missed.
	Changed signal.Signal

	making  sync.Mutex
	streams atomic.Pointer[streams]
	firsts  sync.Map // query.ID to its first epoch, for the queries in the log as read
	joined  atomic.Int64
}

type streams struct {
	state, runs, work jetstream.Stream
	tasks             jetstream.Consumer
}

// Open starts connecting, and returns without waiting for a server.
func Open(o Options) (*Cluster, error) {
	c := &Cluster{options: o, partBytes: partBytes}
	defaults := []nats.Option{
		nats.Name("privapprox"), nats.RetryOnFailedConnect(true), nats.MaxReconnects(-1), nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(500 * time.Millisecond), nats.PingInterval(5 * time.Second),
		// A write that was reported as failed must not be sent later.
		nats.ReconnectBufSize(-1),
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}), // calls report their own
	}
	var err error
	if c.conn, err = nats.Connect(o.URL, append(defaults, o.Connect...)...); err != nil {
		return nil, fmt.Errorf("cannot use the NATS settings: %w", err)
	}
	if c.js, err = jetstream.New(c.conn); err == nil {
		_, err = c.conn.Subscribe(c.subject("changed"), func(*nats.Msg) { c.Changed.Notify() })
	}
	if err != nil {
		c.conn.Close()
		return nil, err
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	return c, nil
}

// Close ends the calls under way, and the connection.
func (c *Cluster) Close() error {
	c.cancel()
	c.conn.Close()
	return nil
}

// name is the end of the fleet's ID, so that fleets can use one cluster.
func (c *Cluster) name() string {
	id := c.options.Fleet.String()
	return id[max(0, len(id)-16):]
}

func (c *Cluster) subject(format string, args ...any) string {
	return "privapprox." + c.name() + "." + fmt.Sprintf(format, args...)
}

func (c *Cluster) streamName(kind string) string {
	return "PRIVAPPROX_" + c.name() + "_" + strings.ToUpper(kind)
}

func (c *Cluster) announce() { _ = c.conn.Publish(c.subject("changed"), nil) } // others also poll

func unavailable(err error) error {
	if err == nil || errors.Is(err, store.ErrConflict) || errors.Is(err, store.ErrUnavailable) {
		return err
	}
	return fmt.Errorf("%w: %w", store.ErrUnavailable, err)
}

// call runs one exchange with JetStream, making the streams first if need be.
func (c *Cluster) call(do func(context.Context, *streams) error) error {
	if !c.conn.IsConnected() {
		return unavailable(cmp.Or(c.conn.LastError(), errors.New("no NATS server is connected")))
	}
	s, err := c.ready()
	if err == nil {
		ctx, cancel := context.WithTimeout(c.ctx, callTime)
		defer cancel()
		err = do(ctx, s)
	}
	return unavailable(err)
}

func (c *Cluster) ready() (*streams, error) {
	if s := c.streams.Load(); s != nil {
		return s, nil
	}
	c.making.Lock()
	defer c.making.Unlock()
	ctx, cancel := context.WithTimeout(c.ctx, 2*callTime)
	defer cancel()
	replicas := 1
	if c.conn.ConnectedClusterName() != "" {
		replicas = 3
	}
	var err error
	ensure := func(kind string, config jetstream.StreamConfig) (stream jetstream.Stream) {
		config.Name = c.streamName(kind)
		config.Subjects = []string{c.subject("%s.>", kind)}
		config.Storage = jetstream.FileStorage
		config.Replicas = cmp.Or(c.options.Replicas, replicas)
		if err == nil {
			if stream, err = c.findStream(ctx, config.Name); errors.Is(err, jetstream.ErrStreamNotFound) {
				stream, err = c.js.CreateStream(ctx, config)
			}
		}
		return stream
	}
	s := &streams{
		// Without direct gets, reads go to the leader and are never stale.
		state: ensure("state", jetstream.StreamConfig{MaxMsgsPerSubject: 1}),
		runs:  ensure("runs", jetstream.StreamConfig{AllowDirect: true}),
		work:  ensure("work", jetstream.StreamConfig{Retention: jetstream.WorkQueuePolicy}),
	}
	if err == nil {
		s.tasks, err = s.work.CreateOrUpdateConsumer(ctx, jetstream.ConsumerConfig{
			Durable: "workers", AckPolicy: jetstream.AckExplicitPolicy, AckWait: taskLease,
		})
	}
	if err != nil {
		return nil, fmt.Errorf("cannot open the fleet's JetStream streams: %w", err)
	}
	c.streams.Store(s)
	return s, nil
}

// findStream asks again and again, since servers that have yet to elect a leader drop the question.
func (c *Cluster) findStream(ctx context.Context, name string) (jetstream.Stream, error) {
	for patience := 500 * time.Millisecond; ; patience += patience / 2 {
		attempt, cancel := context.WithTimeout(ctx, patience)
		stream, err := c.js.Stream(attempt, name)
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) || ctx.Err() != nil {
			return stream, err
		}
	}
}

// Await returns once the cluster can be used, or with why it could not by the end of ctx.
func (c *Cluster) Await(ctx context.Context) error {
	for {
		err := c.call(func(context.Context, *streams) error { return nil })
		if err == nil || !pause(ctx, 100*time.Millisecond) {
			return err
		}
	}
}

// pause waits in real time, as the network does, and reports whether ctx still runs.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}

// Delete deletes the fleet's streams.
func (c *Cluster) Delete() error {
	return c.call(func(ctx context.Context, _ *streams) (err error) {
		for _, kind := range []string{"work", "runs", "state"} {
			err = errors.Join(err, c.js.DeleteStream(ctx, c.streamName(kind)))
		}
		return err
	})
}

// Health is the state of the streams.
type Health struct {
	Server, Version               string
	Replicas, Current             int
	RunBytes, Tasks, SharesJoined int64
}

// Health returns as much as it could learn, also with an error.
func (c *Cluster) Health() (Health, error) {
	h := Health{Server: c.conn.ConnectedServerName(), Version: c.conn.ConnectedServerVersion(), SharesJoined: c.joined.Load()}
	err := c.call(func(ctx context.Context, _ *streams) error {
		for i, kind := range []string{"state", "runs", "work"} {
			stream, err := c.js.Stream(ctx, c.streamName(kind)) // Info would change the shared handles
			if err != nil {
				return err
			}
			info := stream.CachedInfo()
			current := 1
			if info.Cluster != nil {
				for _, replica := range info.Cluster.Replicas {
					if replica.Current && !replica.Offline {
						current++
					}
				}
			}
			h.Replicas = info.Config.Replicas
			if i == 0 || current < h.Current {
				h.Current = current
			}
			switch kind {
			case "runs":
				h.RunBytes = int64(info.State.Bytes)
			case "work":
				h.Tasks = int64(info.State.Msgs)
			}
		}
		return nil
	})
	return h, err
}

func (c *Cluster) first(id query.ID) (query.Epoch, error) {
	if first, ok := c.firsts.Load(id); ok {
		return first.(query.Epoch), nil
	}
	return 0, fmt.Errorf("query %s is not in the log as read so far", id)
}
