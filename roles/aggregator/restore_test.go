package aggregator

import (
	"testing"
	"time"

	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/share"
	"privapprox/roles/aggregator/internal/join"
	"privapprox/roles/internal/queryset"
)

func TestLossesAroundARestoreDegradeTheEpoch(t *testing.T) {
	params, err := mechanism.BestSubset(2, 2)
	check(t, err)
	m, err := scheme.New(params, 2, 1)
	check(t, err)
	entry := queryset.Entry{Query: &query.Signed{Query: &query.Query{MaxBuckets: 1, Buckets: make([]query.Bucket, 2)}}}
	for _, p := range []plan.Plan{{Revision: 1}, {Revision: 2, From: 5}, {Revision: 900, From: 10}, {Revision: 901, From: 15}} {
		p.Mechanism, p.S = params, []mechanism.Prob{mechanism.One}
		entry.Plans = append(entry.Plans, &plan.Signed{Plan: &p, Scheme: m, Raw: make([]byte, 100)})
	}
	unknown := share.Tally{Rejected: 4, Malformed: 4}
	for _, c := range []struct {
		epoch    query.Epoch
		tally    share.Tally
		degraded bool
		lost     int64
	}{
		{4, unknown, true, 4},
		{9, unknown, true, 4},
		{9, share.Tally{}, false, 0},
		{9, share.Tally{Incomplete: 4}, true, 4},
		{10, unknown, true, 4},
		{10, share.Tally{Incomplete: 4}, false, 4},
		{15, unknown, false, 0},
	} {
		closing := (&openEpoch{entry: entry, epoch: c.epoch, manifest: new(fleet.Manifest)}).closing()
		closing.Cells = [][]join.Sealer{{{Sealed: time.Unix(1, 0)}}}
		c.tally.Runs = make([]share.RunTally, 1)
		c.tally.Groups = []share.Group{{Revision: closing.Revisions[0].Number, Answers: 6}}
		closed, _, err := closing.Result([]*join.Tally{{Tally: c.tally}})
		check(t, err)
		if closed.Degraded != c.degraded || closed.Lost != c.lost {
			t.Errorf("%+v gave %+v", c, closed)
		}
	}
}
