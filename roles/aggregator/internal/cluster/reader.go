package cluster

import (
	"context"
	"errors"
	"io"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"privapprox/roles/aggregator/internal/store"
)

// goneError says that NATS has lost some of a proxy's run for good.
type goneError struct{ proxy peer.ID }

func (*goneError) Error() string { return "a part of the run is no longer in NATS" }

// partReader reads the records of a run whose message IDs start with a byte
// from low up to, but not including, high.
type partReader struct {
	cluster         *Cluster
	run             store.Run
	chunks          []chunk
	size, low, high int
	unread          []byte
}

func (r *partReader) Close() error { return nil }

func (r *partReader) Read(p []byte) (int, error) {
	for ; len(r.unread) == 0; r.chunks = r.chunks[1:] {
		if len(r.chunks) == 0 {
			return 0, io.EOF
		}
		if next := r.chunks[0]; int(next.Last) >= r.low && int(next.First) < r.high {
			records, err := r.cluster.readChunk(r.run, next)
			if err != nil {
				return 0, err
			}
			r.unread = before(records, r.size, r.high)[len(before(records, r.size, r.low)):]
		}
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

func (k chunk) is(records []byte) bool { return len(records) > 0 && checksum(records) == k.Sum }

// readChunk returns a goneError only when waiting cannot bring the chunk back.
func (c *Cluster) readChunk(run store.Run, k chunk) ([]byte, error) {
	// Any replica may answer, and one that is behind lacks the chunk for a moment.
	for range 20 {
		if records, err := c.fromAnyReplica(k); err != nil || k.is(records) {
			return records, err
		}
		pause(c.ctx, conflictPause)
	}
	records, err := c.fromLeader(run, k)
	if err == nil && !k.is(records) {
		return nil, &goneError{run.Proxy}
	}
	return records, err
}

// fromAnyReplica returns nil if the replica has no such message.
func (c *Cluster) fromAnyReplica(k chunk) (records []byte, err error) {
	err = c.call(func(ctx context.Context, s *streams) error {
		message, err := s.runs.GetMsg(ctx, k.Sequence)
		if err == nil {
			records = message.Data
		} else if errors.Is(err, jetstream.ErrMsgNotFound) {
			return nil
		}
		return err
	})
	return records, err
}

// fromLeader returns nil if the stream has no such message.
func (c *Cluster) fromLeader(run store.Run, k chunk) (records []byte, err error) {
	// Package jetstream has no way to ask the leader of a stream that allows direct gets.
	leader, err := c.conn.JetStream()
	if err != nil {
		return nil, err
	}
	err = c.call(func(ctx context.Context, _ *streams) error {
		// A leader that has acknowledged this write has applied all before it, however new it is.
		if _, err := c.js.Publish(ctx, c.chunkSubject(run), nil); err != nil {
			return err
		}
		message, err := leader.GetMsg(c.streamName("runs"), k.Sequence, nats.Context(ctx))
		if err == nil {
			records = message.Data
		} else if errors.Is(err, nats.ErrMsgNotFound) {
			return nil
		}
		return err
	})
	return records, err
}
