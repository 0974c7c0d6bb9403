// Package store says what an aggregator keeps, and keeps it in a state folder:
// queries, plans and closed epochs in SQLite, and the runs of open epochs as
// files beside it. Package cluster keeps the same in NATS JetStream.
package store

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
)

var (
	// ErrConflict means that what was to happen once has happened already.
	ErrConflict = errors.New("another aggregator got there first")
	// ErrUnavailable marks a failure that passes by itself.
	ErrUnavailable = errors.New("the aggregators' store is unavailable")
)

// Store is an aggregator's state, which other aggregators may share. A write
// that has returned survives a crash of any process. In a folder it survives a
// power cut too; in a cluster, that is up to the servers' sync_interval. A Store
// is safe for concurrent use.
type Store interface {
	// Documents returns the log of plans after its first so many entries.
	Documents(after int64) ([]Document, error)
	// Append adds to the log, or fails with ErrConflict unless it has that length.
	Append(length int64, d Document) error

	// PutRun stores a run whole or not at all, or fails with ErrConflict if it is stored.
	PutRun(run Run, shape Shape, at time.Time, records io.Reader) error
	// Seals returns when each of these proxies' runs was stored, if it was.
	Seals(id query.ID, epoch query.Epoch, proxies []peer.ID) (map[peer.ID]time.Time, error)
	// Passed returns those of these proxies that have a run stored for a later epoch.
	Passed(id query.ID, epoch query.Epoch, proxies []peer.ID) ([]peer.ID, error)
	// CloseEpoch stores an epoch's panes and adds to the proxies' counts, or
	// fails with ErrConflict unless it is the next to close.
	CloseEpoch(id query.ID, epoch *estimate.Epoch, proxies []wire.ProxyStatus) error
	// DeleteRuns deletes what was kept to close an epoch.
	DeleteRuns(id query.ID, epoch query.Epoch) error
	// CountLate counts the shares of a run that came after its epoch closed,
	// unless the proxy has delivered one before, or the epoch is not kept.
	CountLate(run Run, shares int64) error
	// Proxy returns a proxy's counts, without its operator.
	Proxy(id peer.ID) (wire.ProxyStatus, error)

	// Next returns a query's oldest epoch that is not closed.
	Next(id query.ID) (query.Epoch, error)
	// KeptFrom returns its oldest stored epoch, or Next if it has none.
	KeptFrom(id query.ID) (query.Epoch, error)
	// Epochs calls f on each closed epoch from from up to, but not including, until.
	Epochs(id query.ID, from, until query.Epoch, f func(*estimate.Epoch) error) error
	// EpochsAt calls f on each of the listed epochs that is stored, and reads no others.
	EpochsAt(id query.ID, epochs []query.Epoch, f func(*estimate.Epoch) error) error
	// Prune deletes the epochs before a given one, never leaving a gap among the rest.
	Prune(ctx context.Context, id query.ID, before query.Epoch) error

	Close() error
}

// Document is an entry of the log: one revision of a plan.
type Document struct {
	ID   query.ID        `json:"id"`
	Plan protocol.Signed `json:"plan"`
	// Query and First come with a query's first revision.
	Query protocol.Signed `json:"query,omitempty"`
	First query.Epoch     `json:"first,omitempty"`
}

// Run names one proxy's run for one epoch.
type Run struct {
	Query query.ID
	Epoch query.Epoch
	Proxy peer.ID
}

// Shape is the size of a run.
type Shape struct {
	RecordSize int
	Records    int64
}
