package aggregator

import (
	"cmp"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/estimate"
	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/store"
	"privapprox/roles/internal/board"
)

// openEpoch is an epoch about to close, as it stood at that moment.
type openEpoch struct {
	entry    board.Entry
	epoch    query.Epoch
	manifest *fleet.Manifest
	seals    map[peer.ID]moment
}

// join turns the epoch's runs into panes, and says how each proxy fared. An
// answer's shares stay within one cell, so each cell is joined by itself.
func (e *openEpoch) join(s *store.Store) (*estimate.Epoch, []wire.ProxyStatus, error) {
	plans := e.entry.Acceptable(e.epoch)
	inForce := plans[len(plans)-1]
	closed := &estimate.Epoch{
		Epoch: e.epoch, Degraded: e.missing() > 0,
		Revision: inForce.Revision, Mechanism: inForce.Mechanism, S: inForce.S,
	}
	job := share.Job{
		Query: e.entry.Query.ID, Epoch: e.epoch, Shares: e.manifest.Shares, Strata: e.entry.Query.StratumCount(),
		Mechanisms: make(map[uint32]*mechanism.Mechanism),
	}
	for _, p := range plans {
		job.Mechanisms[p.Revision] = p.Randomizer
	}
	var statuses []wire.ProxyStatus
	for _, cell := range e.manifest.Cells() {
		proxies := e.manifest.Cell(cell)
		tally, err := e.joinCell(s, job, proxies)
		if err != nil {
			return nil, nil, err
		}
		addTally(closed, tally, plans)
		for i, proxy := range proxies {
			statuses = append(statuses, e.status(proxy.ID, tally.Runs[i]))
		}
	}
	slices.SortFunc(closed.Panes, func(x, y estimate.Pane) int {
		return cmp.Or(cmp.Compare(x.Revision, y.Revision), cmp.Compare(x.Stratum, y.Stratum))
	})
	closed.ApplyMinBatch(e.manifest.MinBatch)
	return closed, statuses, nil
}

func (e *openEpoch) joinCell(s *store.Store, job share.Job, proxies []fleet.Member) (*share.Tally, error) {
	runs := make([]share.Run, len(proxies))
	for i, proxy := range proxies {
		runs[i].Operator = proxy.Operator
		if _, sealed := e.seals[proxy.ID]; sealed {
			records, err := s.OpenRun(store.Run{Query: job.Query, Epoch: job.Epoch, Proxy: proxy.ID})
			if err != nil {
				return nil, err
			}
			defer records.Close()
			runs[i].Records = records
		}
	}
	return share.Join(job, runs)
}

// addTally adds a cell's groups to the epoch's panes, dropping their routes.
func addTally(closed *estimate.Epoch, tally *share.Tally, plans []*plan.Signed) {
	closed.Rejected += tally.Rejected
	closed.Incomplete += tally.Incomplete
	closed.Lost += tally.Lost()
	for _, group := range tally.Groups {
		closed.SmallestGroup = min(cmp.Or(closed.SmallestGroup, group.Answers), group.Answers)
		i := slices.IndexFunc(closed.Panes, func(p estimate.Pane) bool { return p.Revision == group.Revision && p.Stratum == group.Stratum })
		if i < 0 {
			p := plans[slices.IndexFunc(plans, func(p *plan.Signed) bool { return p.Revision == group.Revision })]
			i = len(closed.Panes)
			closed.Panes = append(closed.Panes, estimate.Pane{
				Revision: p.Revision, Stratum: group.Stratum, Mechanism: p.Mechanism, S: p.S[group.Stratum], Ones: make([]int64, len(group.Ones)),
			})
		}
		closed.Panes[i].Answers += group.Answers
		for bit, ones := range group.Ones {
			closed.Panes[i].Ones[bit] += ones
		}
	}
}

func (e *openEpoch) status(proxy peer.ID, run share.RunTally) wire.ProxyStatus {
	seal, sealed := e.seals[proxy]
	if !sealed {
		return wire.ProxyStatus{ID: proxy, Missed: 1}
	}
	return wire.ProxyStatus{
		ID: proxy, LastSeal: seal.wall, Runs: 1,
		Shares: run.Shares, Rejected: run.Rejected, Mismatched: run.Mismatched, Incomplete: run.Incomplete,
	}
}
