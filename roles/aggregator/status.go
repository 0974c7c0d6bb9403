package aggregator

import (
	"cmp"
	"slices"

	"github.com/libp2p/go-libp2p/core/network"

	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/wire"
)

// Status is an aggregator's state.
type Status struct {
	Proxies []wire.ProxyStatus `json:"proxies"`
	// Queries has those that have not ended.
	Queries []wire.QueryStatus `json:"queries"`
	// Cluster is nil for a single aggregator.
	Cluster *ClusterStatus `json:"cluster,omitempty"`
	// Problem is what keeps the aggregator itself from working now, such as its disk.
	Problem string `json:"problem,omitempty"`
}

func (s *analystService) status() (Status, error) {
	status := Status{Proxies: []wire.ProxyStatus{}, Queries: []wire.QueryStatus{}, Cluster: s.store.clusterStatus()}
	if err := s.closer.problem(); err != nil {
		status.Problem = err.Error()
	}
	away := status.Cluster != nil && status.Cluster.Problem != ""
	for _, member := range s.env.Directory.History().Latest().Proxies {
		proxy := wire.ProxyStatus{ID: member.ID}
		if !away {
			var err error
			if proxy, err = s.store.Proxy(member.ID); err != nil {
				return status, err
			}
		}
		proxy.Operator = member.Operator
		proxy.Cell = member.Cell
		proxy.DeclinesSummed = s.summers.declines(member)
		proxy.Connected = s.env.Host.Network().Connectedness(member.ID) == network.Connected
		status.Proxies = append(status.Proxies, proxy)
	}
	markSuspects(status.Proxies)
	for _, l := range s.queries.running() {
		status.Queries = append(status.Queries, *s.queryStatus(l))
	}
	return status, nil
}

func (s *analystService) queryStatus(live *liveQuery) *wire.QueryStatus {
	l, problem, waiting := s.closer.standing(live)
	outlook := s.planner.outlookOf(live)
	q := l.entry.Query
	latest := l.entry.Latest()
	status := &wire.QueryStatus{
		ID: q.ID, Name: q.Name, Analyst: q.Analyst, Submitted: q.Created, Query: q.Query,
		Plan: latest.Plan, Epsilon: epsilonOf(latest), NextEpoch: l.next, LastAnswers: l.lastAnswers,
		FractionError: outlook.fractionError, MeanError: outlook.meanError, Summed: summedPrivacyOf(q.Query, latest),
		Note: cmp.Or(problem, outlook.warning),
	}
	if !l.ended() {
		status.Note = joinNotes(status.Note, s.summers.note(q.Query))
	}
	stopped := latest.Until != l.entry.Plans[0].Until
	switch {
	case l.ended() && stopped:
		status.State = wire.Stopped
	case l.ended():
		status.State = wire.Finished
	case waiting != "":
		status.State = wire.Waiting
		status.Note = waiting
	case stopped:
		status.State = wire.Stopping
	case l.next == latest.First:
		status.State = wire.Starting
	default:
		status.State = wire.Running
	}
	return status
}

func (s *analystService) fleetStatus() (*wire.FleetStatus, error) {
	status, err := s.status()
	if err != nil {
		return nil, err
	}
	f, err := s.planner.fleetFor(new(query.Query))
	if err != nil {
		return nil, err
	}
	m := s.env.Directory.History().Latest()
	rho := dailyCap{s.common, scheme.Rho}.used(nil)
	return &wire.FleetStatus{
		Name: m.Name, Now: s.env.Clock.Now(), Shares: m.Shares, MinBatch: m.MinBatch, Policy: m.Policy,
		Devices: f.Devices[0], Clients: f.Clients, EpsilonPerDay: dailyCap{s.common, scheme.LocalEpsilon}.used(nil), Proxies: status.Proxies,
		Summed: &wire.SummedStatus{
			EpsilonPerDay: scheme.Rho.Epsilon(rho), RhoPerDay: rho,
			MaxEpsilonPerDay: s.config.MaxSummedEpsilonPerDay, Consent: s.summers.consent(m),
		},
	}, nil
}

// maxRevisions bounds a description, which has the newest.
const maxRevisions = 10_000

// revisions lists those under which an epoch is answered, which a stop is not.
func (s *analystService) revisions(l *liveQuery) (revisions []wire.Revision) {
	entry := l.snapshot().entry
	for _, p := range entry.Plans[max(0, len(entry.Plans)-maxRevisions):] {
		if p.Revision == 1 || !entry.Over(p.From) {
			revisions = append(revisions, wire.Revision{
				Revision: p.Revision, From: entry.Query.Start(p.From), S: slices.Max(p.S).Float(), Epsilon: epsilonOf(p),
				Summed: summedPrivacyOf(entry.Query.Query, p),
			})
		}
	}
	return revisions
}
