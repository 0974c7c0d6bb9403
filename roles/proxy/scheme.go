package proxy

import (
	"fmt"
	"io"
	"time"

	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/wire"
	"privapprox/roles/internal/queryset"
	"privapprox/roles/proxy/internal/spool"
)

// store holds the epochs of one kind of query until the aggregator has their
// runs. Its Seal decides what a run holds. spool.Spool documents the methods.
type store interface {
	Accept(batch *wire.Batch, firstSlot uint64, sealAt time.Time, verdicts []wire.Verdict) error
	Seal(now, latest time.Time) (next time.Time, err error)
	Oldest() map[query.ID]query.Epoch
	Next(query.ID) (query.Epoch, bool)
	Deliver(spool.Key, func(wire.RunHeader, io.Reader) (query.Epoch, error)) error
	Forget(wanted func(query.ID) bool)
}

// stores returns the store of every kind. They may hold epochs of queries that have ended.
func (p *Proxy) stores() []store { return []store{p.spool} }

// storeOf returns where a query's epochs are held, and when an epoch's run is
// due at the aggregator. It is the proxy's only switch on the kind of query.
func (p *Proxy) storeOf(entry queryset.Entry) (s store, dueAt func(query.Epoch) time.Time) {
	switch kind := entry.Latest().Scheme.(type) {
	case scheme.Local:
		// The run is the epoch's shares, sorted by message ID at the seal and sent at once.
		return p.spool, entry.SealAt
	default:
		panic(fmt.Sprintf("the proxy has no store for %T", kind))
	}
}
