package join

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"slices"

	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/scheme"
	"privapprox/protocol/share"
)

// local is the Kind whose runs hold XOR shares of randomized answers.
type local struct{ scheme scheme.Local }

func (l local) RecordSize() int { return share.RecordSize(l.scheme.ShareSize()) }

func (local) Optional() bool { return false }

func (l local) Check(records io.Reader, count int64, accept func(uint32) error) io.Reader {
	return &sortedRecords{from: records, size: l.RecordSize(), left: count, accept: accept}
}

func (local) tally(c *Closing, _ int, runs []share.Run) (*Tally, error) {
	job := share.Job{Query: c.Query, Epoch: c.Epoch, Shares: c.Shares, Strata: len(c.Revisions[0].S)}
	job.Mechanisms = make(map[uint32]*mechanism.Mechanism)
	for _, r := range c.Revisions {
		m, err := mechanism.New(r.Mechanism, c.Buckets, c.MaxBuckets)
		if err != nil {
			return nil, err
		}
		job.Mechanisms[r.Number] = m
	}
	joined, err := share.Join(job, runs)
	if err != nil {
		return nil, err
	}
	return &Tally{Tally: *joined}, nil
}

func (local) fill(c *Closing, closed *estimate.Epoch, tallies []*Tally) {
	for _, tally := range tallies {
		c.add(closed, &tally.Tally)
	}
	slices.SortFunc(closed.Panes, func(x, y estimate.Pane) int {
		return cmp.Or(cmp.Compare(x.Revision, y.Revision), cmp.Compare(x.Stratum, y.Stratum))
	})
	closed.SmallestGroup, closed.FailedOver = c.smallestGroup(tallies)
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
func (c *Closing) smallestGroup(tallies []*Tally) (smallest, failedOver int64) {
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
		closed.Degraded = true
		closed.Lost += tally.Malformed
	}
	for _, group := range tally.Groups {
		pane := c.paneOf(closed, group.Revision, group.Stratum, len(group.Ones))
		pane.Answers += group.Answers
		for bit, ones := range group.Ones {
			pane.Ones[bit] += ones
		}
	}
}

// ErrMalformed marks a run that sending again cannot mend.
var ErrMalformed = errors.New("the run is malformed")

// sortedRecords passes on a given number of records, and fails unless they are
// all there and in order. So one proxy's bad run cannot fail an epoch's join.
type sortedRecords struct {
	from io.Reader
	size int
	left int64
	last []byte // the ID before
	// revision is the highest in any record so far.
	revision uint32
	accept   func(revision uint32) error
	// refusal, if set, is all that Read returns.
	refusal error
}

// Read returns whole records. io.Copy's buffer holds many of the largest.
func (r *sortedRecords) Read(p []byte) (int, error) {
	if r.refusal != nil {
		return 0, r.refusal
	}
	if r.left == 0 {
		if r.accept == nil {
			return 0, io.EOF
		}
		return 0, cmp.Or(r.accept(r.revision), io.EOF)
	}
	count := int(min(r.left, int64(len(p)/r.size)))
	if count == 0 {
		return 0, io.ErrShortBuffer
	}
	p = p[:count*r.size]
	if _, err := io.ReadFull(r.from, p); err != nil {
		return 0, fmt.Errorf("the run was cut short: %s", err.Error()) // not wrapped: io.EOF would read as its end
	}
	previous := r.last
	for at := 0; at < len(p); at += r.size {
		id := p[at:][:share.IDSize]
		if bytes.Compare(previous, id) >= 0 {
			return 0, fmt.Errorf("%w: its IDs do not strictly increase", ErrMalformed)
		}
		previous = id
		r.revision = max(r.revision, binary.BigEndian.Uint32(p[at+share.IDSize:]))
	}
	r.last = append(r.last[:0], previous...)
	r.left -= int64(count)
	return len(p), nil
}
