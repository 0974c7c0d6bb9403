package store

import (
	"cmp"
	"errors"
	"io"
	"math/bits"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/protocol/wire"
)

// Closing is the decision to close an epoch. It has all that the result depends
// on, so whoever carries it out, and however often, gets the same.
type Closing struct {
	Query      query.ID    `json:"query"`
	Epoch      query.Epoch `json:"epoch"`
	Buckets    int         `json:"buckets"`
	MaxBuckets int         `json:"max_buckets"`
	Shares     int         `json:"shares"`
	MinBatch   int         `json:"min_batch"`
	RecordSize int         `json:"record_size"`
	// Revisions are those that count; the last is in force.
	Revisions []Revision `json:"revisions"`
	// LostRevision is set if devices may hold a revision that a restore has lost,
	// and BeforeRestore if it may also have lost runs of this epoch.
	LostRevision  bool `json:"lost_revision,omitempty"`
	BeforeRestore bool `json:"before_restore,omitempty"`
	// Cells are joined each by itself, since an answer's shares stay within one.
	Cells [][]Sealer `json:"cells"`
}

// Revision is what a join needs of a plan.
type Revision struct {
	Number    uint32           `json:"number"`
	Mechanism mechanism.Params `json:"mechanism"`
	S         []mechanism.Prob `json:"s"`
}

// Sealer is one of an epoch's proxies.
type Sealer struct {
	ID       peer.ID `json:"id"`
	Operator string  `json:"operator"`
	// Sealed is when its run was stored; zero if the epoch closes without one.
	Sealed time.Time `json:"sealed,omitzero"`
	// Damage is why a stored run was unusable.
	Damage error `json:"-"`
}

// Join tallies a cell's runs, or the same range of message IDs from each.
func (c *Closing) Join(cell int, open func(Run) (io.ReadCloser, error)) (*share.Tally, error) {
	if len(c.Revisions) == 0 || cell < 0 || cell >= len(c.Cells) {
		return nil, errors.New("the record of an epoch's closing is damaged")
	}
	job := share.Job{Query: c.Query, Epoch: c.Epoch, Shares: c.Shares, Strata: len(c.Revisions[0].S), Mechanisms: make(map[uint32]*mechanism.Mechanism)}
	for _, r := range c.Revisions {
		m, err := mechanism.New(r.Mechanism, c.Buckets, c.MaxBuckets)
		if err != nil {
			return nil, err
		}
		job.Mechanisms[r.Number] = m
	}
	runs := make([]share.Run, len(c.Cells[cell]))
	for i, proxy := range c.Cells[cell] {
		if runs[i].Operator = proxy.Operator; !proxy.Sealed.IsZero() {
			records, err := open(Run{c.Query, c.Epoch, proxy.ID})
			if err != nil {
				return nil, err
			}
			defer records.Close()
			runs[i].Records = records
		}
	}
	return share.Join(job, runs)
}

// Result turns each cell's tally into the epoch's panes, and says how each proxy fared.
func (c *Closing) Result(tallies []*share.Tally) (*estimate.Epoch, []wire.ProxyStatus) {
	inForce := c.Revisions[len(c.Revisions)-1]
	closed := &estimate.Epoch{Epoch: c.Epoch, Revision: inForce.Number, Mechanism: inForce.Mechanism, S: inForce.S}
	var statuses []wire.ProxyStatus
	for cell, tally := range tallies {
		c.add(closed, tally)
		for i, proxy := range c.Cells[cell] {
			run := tally.Runs[i]
			status := wire.ProxyStatus{
				ID: proxy.ID, LastSeal: proxy.Sealed, Runs: 1,
				Shares: run.Shares, Rejected: run.Rejected, Mismatched: run.Mismatched, Incomplete: run.Incomplete,
			}
			if proxy.Sealed.IsZero() {
				closed.Degraded, status = true, wire.ProxyStatus{ID: proxy.ID, Missed: 1}
			}
			statuses = append(statuses, status)
		}
	}
	slices.SortFunc(closed.Panes, func(x, y estimate.Pane) int {
		return cmp.Or(cmp.Compare(x.Revision, y.Revision), cmp.Compare(x.Stratum, y.Stratum))
	})
	closed.SmallestGroup, closed.FailedOver = c.smallestGroup(tallies)
	closed.ApplyMinBatch(c.MinBatch)
	// A proxy that has restarted sends an empty run in place of one that it delivered before.
	if c.BeforeRestore && (closed.Incomplete > 0 || closed.Answers == 0) {
		closed.Degraded = true
	}
	return closed, statuses
}

// lost is how many of a cell's answers may have been lost. Where only k proxies
// carried shares, what one drops is lone at the other, so all lone shares count.
func (c *Closing) lost(tally *share.Tally) int64 {
	carriers := 0
	for _, run := range tally.Runs {
		if run.Shares > 0 {
			carriers++
		}
	}
	if carriers <= c.Shares {
		return tally.Unjoined()
	}
	return tally.Lost()
}

// smallestGroup returns the size of the smallest group on a route of k proxies.
// Only a failover makes a longer route. It also counts the answers in smaller
// groups on those, which hide among fewer.
func (c *Closing) smallestGroup(tallies []*share.Tally) (smallest, failedOver int64) {
	var direct, longer []int64
	for _, tally := range tallies {
		for _, group := range tally.Groups {
			if bits.OnesCount32(group.Route) > c.Shares {
				longer = append(longer, group.Answers)
			} else {
				direct = append(direct, group.Answers)
			}
		}
	}
	if len(direct) == 0 {
		direct = longer
	}
	if len(direct) == 0 {
		return 0, 0
	}
	smallest = slices.Min(direct)
	for _, answers := range longer {
		if answers < smallest {
			failedOver += answers
		}
	}
	return smallest, failedOver
}

// add adds a cell's groups to the epoch's panes, dropping their routes.
func (c *Closing) add(closed *estimate.Epoch, tally *share.Tally) {
	closed.Rejected += tally.Rejected
	closed.Incomplete += tally.Incomplete
	closed.Lost += c.lost(tally)
	if c.LostRevision && tally.Malformed > 0 {
		// These may be honest answers, at a rate that is no longer known.
		closed.Degraded, closed.Lost = true, closed.Lost+tally.Malformed
	}
	for _, group := range tally.Groups {
		i := slices.IndexFunc(closed.Panes, func(p estimate.Pane) bool { return p.Revision == group.Revision && p.Stratum == group.Stratum })
		if i < 0 {
			r := c.Revisions[slices.IndexFunc(c.Revisions, func(r Revision) bool { return r.Number == group.Revision })]
			i = len(closed.Panes)
			closed.Panes = append(closed.Panes, estimate.Pane{
				Revision: r.Number, Stratum: group.Stratum, Mechanism: r.Mechanism, S: r.S[group.Stratum], Ones: make([]int64, len(group.Ones)),
			})
		}
		closed.Panes[i].Answers += group.Answers
		for bit, ones := range group.Ones {
			closed.Panes[i].Ones[bit] += ones
		}
	}
}
