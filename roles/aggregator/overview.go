package aggregator

import (
	"slices"

	"privapprox/protocol/query"
	"privapprox/protocol/wire"
)

func (a *Aggregator) fleetStatus() (*wire.FleetStatus, error) {
	status, err := a.Status()
	if err != nil {
		return nil, err
	}
	f, err := a.fleetFor(new(query.Query))
	if err != nil {
		return nil, err
	}
	m := a.env.Directory.History().Latest()
	return &wire.FleetStatus{
		Name: m.Name, Now: a.env.Clock.Now(), Shares: m.Shares, MinBatch: m.MinBatch, Policy: m.Policy,
		Devices: f.Devices[0], Clients: f.Clients, EpsilonPerDay: a.dailyEpsilon(nil), Proxies: status.Proxies,
	}, nil
}

// maxRevisions bounds a description, which has the newest.
const maxRevisions = 10_000

// revisions lists those under which an epoch is answered, which a stop is not.
func (a *Aggregator) revisions(l *liveQuery) (revisions []wire.Revision) {
	entry := a.snapshot(l).entry
	for _, p := range entry.Plans[max(0, len(entry.Plans)-maxRevisions):] {
		if p.Revision == 1 || !entry.Over(p.From) {
			revisions = append(revisions, wire.Revision{
				Revision: p.Revision, From: entry.Query.Start(p.From), S: slices.Max(p.S).Float(), Epsilon: p.Randomizer.Epsilon(),
			})
		}
	}
	return revisions
}
