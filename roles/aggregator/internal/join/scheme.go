package join

import (
	"fmt"
	"io"

	"privapprox/protocol/estimate"
	"privapprox/protocol/scheme"
	"privapprox/protocol/share"
)

// Kind is the steps that depend on how a query is answered. The runs protocol and
// the stores see only records of one size, ordered by their first share.IDSize bytes.
type Kind interface {
	// RecordSize is the length of each record of a run.
	RecordSize() int
	// Optional reports whether a proxy may decline the work, and send no run.
	Optional() bool
	// Check passes on a run of count records, and fails with ErrMalformed if it could
	// not be tallied. At its end accept, if not nil, gets the highest revision in it, and may refuse it.
	Check(records io.Reader, count int64, accept func(revision uint32) error) io.Reader
	// tally combines one cell's runs.
	tally(c *Closing, cell int, runs []share.Run) (*Tally, error)
	// fill gives an epoch its panes and losses, before the minimum batch is applied.
	fill(c *Closing, closed *estimate.Epoch, tallies []*Tally)
}

// Tally is what a cell's runs add up to. A cluster stores it as JSON, and uses only Add and Runs.
type Tally struct {
	share.Tally
	// Batches are a summed query's, which has only Runs besides.
	Batches []batch `json:"batches,omitempty"`
}

// Add merges in the tally of a disjoint range of IDs.
func (t *Tally) Add(other *Tally) {
	t.Tally.Add(&other.Tally)
	t.Batches = append(t.Batches, other.Batches...)
}

// KindOf is the aggregator's one dispatch on a scheme.
func KindOf(s scheme.Scheme) Kind {
	switch s := s.(type) {
	case scheme.Local:
		return local{s}
	case scheme.Summed:
		return halves{s}
	default:
		panic(fmt.Sprintf("the aggregator has no steps for %T", s)) // package scheme makes no other
	}
}

func (c *Closing) kind() (Kind, error) {
	if len(c.Revisions) == 0 {
		return nil, errDamaged
	}
	s, err := scheme.New(c.Revisions[0].Mechanism, c.Buckets, c.MaxBuckets)
	if err != nil {
		return nil, err
	}
	return KindOf(s), nil
}
