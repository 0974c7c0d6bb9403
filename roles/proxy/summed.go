package proxy

import (
	"context"
	"io"
	"slices"
	"time"

	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/summed"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/internal/link"
	"privapprox/roles/internal/queryset"
	"privapprox/roles/proxy/internal/spool"
	"privapprox/roles/proxy/internal/sums"
)

// summing is the proxy's work for summed queries. Sealing and summing each have
// a goroutine, so that neither holds up a local query, and so that a partner,
// who can time the first, cannot time the second.
type summing struct {
	*sums.Store
	clock          roles.Clock
	sealer, summer roles.Alarm
	partners       partners
}

// Deliver sends nothing before the epoch's release time.
func (s *summing) Deliver(key spool.Key, send func(wire.RunHeader, io.Reader) (query.Epoch, error)) error {
	return s.Store.Deliver(key, s.clock.Now(), send)
}

// startSumming runs on a proxy that declines too, to finish the epochs that it holds.
func (p *Proxy) startSumming() {
	s := p.summing
	s.sealer = p.env.Clock.Alarm()
	s.Opened = s.sealer.Wake
	s.summer = p.env.Clock.Alarm()
	p.watchPartners()
	p.group.Loop(s.sealer, func(context.Context) time.Time {
		now := p.env.Clock.Now()
		next, err := s.Advance(now, now.Add(time.Minute))
		if err != nil {
			p.diskFailed(err, 0)
		}
		s.partners.wake()
		if _, due := s.Usage(now); due > 0 {
			p.deliverer.Wake()
		}
		return next
	})
	p.group.Loop(s.summer, func(context.Context) time.Time {
		if err := s.Sum(p.env.Clock.Now); err != nil {
			p.diskFailed(err, 0)
			return p.env.Clock.Now().Add(sums.RetryAfter)
		}
		return p.env.Clock.Now().Add(time.Minute)
	})
	p.group.Handle(wire.ReportsProtocol, intakeQuota, p.serveIntake(framing{wire.ReportsLimit, wire.ParseReports}))
	p.group.Handle(wire.PartnerProtocol, link.Quota{Streams: 4, PerSecond: 100}, p.servePartner)
}

// checkReports applies the rules that only reports have: the proxy holds their
// very plan, and is in their pair with another operator's proxy of the cell.
func (p *Proxy) checkReports(entry queryset.Entry, sent *wire.Reports, cell string) (accept, wire.Verdict) {
	epoch := sent.Batch.Epoch
	plans := entry.Acceptable(epoch)
	at := slices.IndexFunc(plans, func(r *plan.Signed) bool { return r.Revision == sent.Batch.Revision })
	if at < 0 || plans[at].Raw.Digest() != sent.Plan {
		return nil, wire.UnknownQuery
	}
	kind, ok := plans[at].Scheme.(scheme.Summed)
	manifest, listed := p.env.Directory.History().At(entry.Query.Start(epoch))
	side, inPair := sent.Pair.Side(p.env.Host.ID())
	if !ok || !listed || !inPair || manifest.Shares != len(sent.Pair) {
		return nil, wire.NotCertified
	}
	pairs := summed.Pairs(manifest.Cell(cell), epoch)
	switch {
	case !slices.Contains(pairs, sent.Pair):
		return nil, wire.NotCertified
	case sent.Batch.ShareSize != kind.Mechanism.ShareSize(side):
		return nil, wire.WrongSize
	case p.config.DeclineSummed:
		return nil, wire.Unavailable
	}

	deadlines, end := entry.Deadlines(epoch), entry.Query.End(epoch)
	terms := sums.Terms{
		SealAt: entry.SealAt(epoch), ExchangeAt: end.Add(deadlines.Exchange.Std()), ReleaseAt: entry.DueAt(epoch),
		MinBatch: manifest.MinBatch, Width: sent.Batch.ShareSize,
	}
	if slices.ContainsFunc(pairs, func(pair summed.Pair) bool { return pair[summed.First] == p.env.Host.ID() }) {
		terms.Width = kind.Mechanism.ShareSize(summed.First)
	}
	return func(firstSlot uint64, verdicts []wire.Verdict) error {
		return p.summing.Accept(sent, entry.Query, plans[at], terms, firstSlot, verdicts)
	}, 0
}
