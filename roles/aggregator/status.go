package aggregator

import (
	"cmp"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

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

// Status returns the aggregator's state.
func (a *Aggregator) Status() (Status, error) {
	status := Status{Proxies: []wire.ProxyStatus{}, Queries: []wire.QueryStatus{}, Cluster: a.clusterStatus()}
	if err := a.problem(); err != nil {
		status.Problem = err.Error()
	}
	away := status.Cluster != nil && status.Cluster.Problem != ""
	for _, member := range a.env.Directory.History().Latest().Proxies {
		proxy := wire.ProxyStatus{ID: member.ID}
		if !away {
			var err error
			if proxy, err = a.store.Proxy(member.ID); err != nil {
				return status, err
			}
		}
		proxy.Operator, proxy.Cell = member.Operator, member.Cell
		proxy.Connected = a.env.Host.Network().Connectedness(member.ID) == network.Connected
		status.Proxies = append(status.Proxies, proxy)
	}
	markSuspects(status.Proxies)
	for _, l := range a.running() {
		status.Queries = append(status.Queries, *a.queryStatus(l))
	}
	return status, nil
}

func (a *Aggregator) queryStatus(l *liveQuery) *wire.QueryStatus {
	now := a.env.Clock.Now()
	a.mu.Lock()
	defer a.mu.Unlock()
	q, latest := l.entry.Query, l.entry.Latest()
	status := &wire.QueryStatus{
		ID: q.ID, Name: q.Name, Analyst: q.Analyst, Submitted: q.Created, Query: q.Query,
		Plan: latest.Plan, Epsilon: latest.Randomizer.Epsilon(), NextEpoch: l.next, LastAnswers: l.lastAnswers,
		FractionError: l.outlook.fractionError, Note: cmp.Or(l.problem, l.outlook.warning),
	}
	stopped := latest.Until != l.entry.Plans[0].Until
	switch {
	case l.ended() && stopped:
		status.State = wire.Stopped
	case l.ended():
		status.State = wire.Finished
	case a.lacksQuorum(l, now):
		status.State = wire.Waiting
		status.Note = fmt.Sprintf("too few proxies (%d) have sealed the epoch that ended at %s; it waits up to %s for more",
			len(l.seals), q.End(l.next).Format(time.RFC3339), a.config.WaitLimit)
		if err := a.refusedRun(); err != nil {
			status.Note = "the aggregator cannot store the proxies' runs: " + err.Error()
		}
	case stopped:
		status.State = wire.Stopping
	case l.next == latest.First:
		status.State = wire.Starting
	default:
		status.State = wire.Running
	}
	return status
}

// lacksQuorum reports whether the next epoch is well past its seal time, with
// fewer than k operators' runs.
func (a *Aggregator) lacksQuorum(l *liveQuery, now time.Time) bool {
	const grace = 2 * time.Second
	_, quorum := a.nextEpoch(l).quorum()
	return !quorum && now.Sub(l.entry.SealAt(l.next)) > grace
}
