package aggregator

import (
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/estimate"
	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/roles/aggregator/internal/join"
	"privapprox/roles/internal/queryset"
	"privapprox/roles/register"
)

// openEpoch is a query's next epoch, as it stood at one moment.
type openEpoch struct {
	entry    queryset.Entry
	epoch    query.Epoch
	manifest *fleet.Manifest
	seals    map[peer.ID]moment
	// passed has proxies that delivered a later epoch. Runs come in order, so
	// none will come from them. A proxy can say that of itself alone.
	passed []peer.ID
	// excused has proxies that do not take this kind of query.
	excused []peer.ID
	// switched has proxies that began or ceased to take it after the epoch's end.
	switched []peer.ID
}

func (e *openEpoch) expected(proxies []fleet.Member) []fleet.Member {
	return slices.DeleteFunc(slices.Clone(proxies), func(proxy fleet.Member) bool { return slices.Contains(e.excused, proxy.ID) })
}

// missing counts the proxies whose run may yet come.
func (e *openEpoch) missing() (n int) {
	for _, proxy := range e.expected(e.manifest.Proxies) {
		if _, ok := e.seals[proxy.ID]; !ok && !slices.Contains(e.passed, proxy.ID) {
			n++
		}
	}
	return n
}

// quorum returns the running time by which k operators had sealed the epoch,
// in every cell that has so many. A cell is also not waited for once k
// operators have gone past the epoch without a run.
func (e *openEpoch) quorum() (at time.Duration, reached bool) {
	for _, cell := range e.manifest.Cells() {
		proxies := e.expected(e.manifest.Cell(cell))
		if fleet.Operators(proxies) < e.manifest.Shares || fleet.Operators(e.skippers(proxies)) >= e.manifest.Shares {
			continue
		}
		first := make(map[string]time.Duration)
		for _, proxy := range proxies {
			seal, sealed := e.seals[proxy.ID]
			if earlier, seen := first[proxy.Operator]; sealed && (!seen || seal.running < earlier) {
				first[proxy.Operator] = seal.running
			}
		}
		if len(first) < e.manifest.Shares {
			return 0, false
		}
		at = max(at, slices.Sorted(maps.Values(first))[e.manifest.Shares-1])
	}
	return at, true
}

func (e *openEpoch) skippers(proxies []fleet.Member) []fleet.Member {
	return slices.DeleteFunc(slices.Clone(proxies), func(proxy fleet.Member) bool {
		_, sealed := e.seals[proxy.ID]
		return sealed || !slices.Contains(e.passed, proxy.ID)
	})
}

// closing proposes to close the epoch with the runs that it has.
func (e *openEpoch) closing() *join.Closing {
	q := e.entry.Query
	c := &join.Closing{
		Query: q.ID, Epoch: e.epoch, Buckets: q.Bins(), MaxBuckets: q.MaxBuckets,
		Shares: e.manifest.Shares, MinBatch: e.manifest.MinBatch, RecordSize: join.KindOf(e.entry.Latest().Scheme).RecordSize(),
	}
	c.LostRevision, c.BeforeRestore = e.entry.Unsure(e.epoch)
	for _, p := range e.entry.Acceptable(e.epoch) {
		c.Revisions = append(c.Revisions, join.Revision{Number: p.Revision, Mechanism: p.Mechanism, S: p.S, Plan: p.Raw.Digest()})
	}
	for _, cell := range e.manifest.Cells() {
		var proxies []join.Sealer
		for _, proxy := range e.manifest.Cell(cell) {
			proxies = append(proxies, join.Sealer{
				ID: proxy.ID, Operator: proxy.Operator, Sealed: e.seals[proxy.ID].wall,
				Excused: slices.Contains(e.excused, proxy.ID), Switched: slices.Contains(e.switched, proxy.ID),
			})
		}
		c.Cells = append(c.Cells, proxies)
	}
	return c
}

// capLost keeps invented shares from claiming more lost answers than the fleet
// has slots. A register that fails, or has fewer slots than there are answers,
// caps nothing: the error is then too wide, which is the safe side.
func capLost(e *estimate.Epoch, certificates *register.Register) {
	if e.Lost <= e.Answers {
		return
	}
	_, slots, err := certificates.Count(nil)
	if err == nil && slots >= e.Answers {
		e.Lost = min(e.Lost, slots)
		if e.Mechanism.Kind == mechanism.Summed { // these are then a proxy's word, and not a count of its shares
			e.Incomplete = min(e.Incomplete, slots)
			e.Rejected = min(e.Rejected, slots)
		}
	}
}
