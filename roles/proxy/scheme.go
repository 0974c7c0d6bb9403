package proxy

import (
	"io"

	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/wire"
	"privapprox/roles/internal/queryset"
	"privapprox/roles/proxy/internal/spool"
)

// store holds the epochs of one kind of query until the aggregator has their
// runs. spool.Spool documents the methods.
type store interface {
	Oldest() map[query.ID]query.Epoch
	Next(query.ID) (query.Epoch, bool)
	Deliver(spool.Key, func(wire.RunHeader, io.Reader) (query.Epoch, error)) error
	Forget(wanted func(query.ID) bool)
}

// accept stores a batch that has been checked, as spool.Spool's Accept does.
type accept func(firstSlot uint64, verdicts []wire.Verdict) error

// isSummed is the proxy's only test of the kind of a query.
func isSummed(entry queryset.Entry) bool {
	_, ok := entry.Latest().Scheme.(scheme.Summed)
	return ok
}

// stores returns the store of every kind. They may hold epochs of queries that have ended.
func (p *Proxy) stores() []store { return []store{p.spool, p.summing} }

// storeOf returns where a query's epochs are held, and whether the proxy owes a run for each.
func (p *Proxy) storeOf(entry queryset.Entry) (_ store, owed bool) {
	if isSummed(entry) {
		// The run is a noisy half of each batch's sum, sent at the release time.
		return p.summing, !p.config.DeclineSummed
	}
	// The run is the epoch's shares, sorted by message ID at the seal and sent at once.
	return p.spool, true
}

// checkKind applies the rules of a query's kind to what a client of a cell has sent.
func (p *Proxy) checkKind(entry queryset.Entry, sent *wire.Reports, cell string) (_ accept, refusal wire.Verdict) {
	if isSummed(entry) {
		return p.checkReports(entry, sent, cell)
	}
	return p.checkShares(entry, sent)
}
