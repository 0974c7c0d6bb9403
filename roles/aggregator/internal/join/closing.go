// Package join turns an epoch's runs into its panes, and applies the minimum batch.
// It has the aggregator's privacy rules, and scheme.go is where the kinds of query part.
package join

import (
	"crypto/sha256"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/store"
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
	// Plan is the digest of the signed plan.
	Plan [sha256.Size]byte `json:"plan"`
}

// Sealer is one of an epoch's proxies.
type Sealer struct {
	ID       peer.ID `json:"id"`
	Operator string  `json:"operator"`
	// Sealed is when its run was stored; zero if the epoch closes without one.
	Sealed time.Time `json:"sealed,omitzero"`
	// Excused is set if no run is expected of it, since it does not take this kind of query.
	Excused bool `json:"excused,omitempty"`
	// Switched is set if it began or ceased to take them after the epoch's end, when devices answer.
	Switched bool `json:"switched,omitempty"`
	// Damage is why a stored run was unusable.
	Damage error `json:"-"`
}

// LeaveOut closes the epoch without the proxy's run, which is damaged.
func (s *Sealer) LeaveOut(damage error) {
	s.Sealed = time.Time{}
	s.Excused = false
	s.Damage = damage
}

var errDamaged = errors.New("the record of an epoch's closing is damaged")

// Join tallies a cell's runs, or the same range of message IDs from each.
func (c *Closing) Join(cell int, open func(store.Run) (io.ReadCloser, error)) (*Tally, error) {
	if cell < 0 || cell >= len(c.Cells) {
		return nil, errDamaged
	}
	kind, err := c.kind()
	if err != nil {
		return nil, err
	}
	runs := make([]share.Run, len(c.Cells[cell]))
	for i, proxy := range c.Cells[cell] {
		runs[i].Operator = proxy.Operator
		if !proxy.Sealed.IsZero() {
			records, err := open(store.Run{Query: c.Query, Epoch: c.Epoch, Proxy: proxy.ID})
			if err != nil {
				return nil, err
			}
			defer records.Close()
			runs[i].Records = records
		}
	}
	return kind.tally(c, cell, runs)
}

// paneOf returns an epoch's pane, which it adds if need be. The pointer is good until the next call.
func (c *Closing) paneOf(closed *estimate.Epoch, revision uint32, stratum, bits int) *estimate.Pane {
	i := slices.IndexFunc(closed.Panes, func(p estimate.Pane) bool { return p.Revision == revision && p.Stratum == stratum })
	if i < 0 {
		r := c.Revisions[slices.IndexFunc(c.Revisions, func(r Revision) bool { return r.Number == revision })]
		i = len(closed.Panes)
		closed.Panes = append(closed.Panes, estimate.Pane{
			Revision: revision, Stratum: stratum, Mechanism: r.Mechanism, S: r.S[stratum], Ones: make([]int64, bits),
		})
	}
	return &closed.Panes[i]
}

// Result turns each cell's tally into the epoch's panes, and says how each proxy fared.
func (c *Closing) Result(tallies []*Tally) (*estimate.Epoch, []wire.ProxyStatus, error) {
	kind, err := c.kind()
	if err != nil {
		return nil, nil, err
	}
	inForce := c.Revisions[len(c.Revisions)-1]
	closed := &estimate.Epoch{Epoch: c.Epoch, Revision: inForce.Number, Mechanism: inForce.Mechanism, S: inForce.S}
	kind.fill(c, closed, tallies)
	var statuses []wire.ProxyStatus
	for cell, tally := range tallies {
		for i, proxy := range c.Cells[cell] {
			if proxy.Excused && proxy.Sealed.IsZero() {
				continue
			}
			run := tally.Runs[i]
			status := wire.ProxyStatus{
				ID: proxy.ID, LastSeal: proxy.Sealed, Runs: 1,
				Shares: run.Shares, Rejected: run.Rejected, Mismatched: run.Mismatched, Incomplete: run.Incomplete,
			}
			if proxy.Sealed.IsZero() {
				closed.Degraded = true
				status = wire.ProxyStatus{ID: proxy.ID, Missed: 1}
			}
			statuses = append(statuses, status)
		}
	}
	closed.ApplyMinBatch(c.MinBatch)
	// A proxy that has restarted sends an empty run in place of one that it delivered before.
	if c.BeforeRestore && (closed.Incomplete > 0 || closed.Answers == 0) {
		closed.Degraded = true
	}
	return closed, statuses, nil
}
