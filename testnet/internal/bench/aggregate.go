package bench

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/share"
)

// sortedRuns are one epoch as three proxies deliver it, with what it must add up to.
type sortedRuns struct {
	job     share.Job
	runs    [shares + 1][]byte
	answers int
	ones    []int64
}

// newSortedRuns sends each answer's shares to two of the proxies, at random.
func newSortedRuns(e *encoder, answers int) *sortedRuns {
	m := e.mechanism
	size := share.Size(e.mechanism)
	s := &sortedRuns{answers: answers, ones: make([]int64, m.Bits()), job: share.Job{
		Query: e.header.Query, Epoch: e.header.Epoch, Shares: shares, Strata: 1,
		Mechanisms: map[uint32]*mechanism.Mechanism{e.header.Revision: m},
	}}
	for range answers {
		split := e.encode()
		first := e.random.IntN(len(s.runs))
		m.Tally(s.ones, e.answer.Bytes())
		for i := range shares {
			run := &s.runs[(first+i)%len(s.runs)]
			*run = binary.BigEndian.AppendUint32(append(*run, split[:share.IDSize]...), e.header.Revision)
			*run = append(*run, split[share.IDSize+i*size:][:size]...)
		}
	}
	for i, run := range s.runs {
		s.runs[i] = share.Sort(run, share.RecordSize(size))
	}
	return s
}

// join is a turn. It fails unless the tally is that of the answers sent.
func (s *sortedRuns) join() (time.Duration, error) {
	var runs []share.Run
	for i, run := range s.runs {
		runs = append(runs, share.Run{Operator: fmt.Sprint("operator ", i), Records: bytes.NewReader(run)})
	}
	began := time.Now()
	tally, err := share.Join(s.job, runs)
	took := time.Since(began)
	if err != nil {
		return 0, err
	}
	answers := int64(0)
	ones := make([]int64, len(s.ones))
	for _, group := range tally.Groups {
		answers += group.Answers
		for bit, count := range group.Ones {
			ones[bit] += count
		}
	}
	if answers != int64(s.answers) || !slices.Equal(ones, s.ones) {
		return 0, fmt.Errorf("the tally of %d answers is not that of the %d sent", answers, s.answers)
	}
	return took, nil
}

// Aggregate times joining, verifying and tallying one answer, from three sorted
// runs in memory. Its baseline hashes the same input once.
func Aggregate(ctx context.Context, o Options) (Timing, error) {
	e, err := newEncoder(o.Buckets)
	if err != nil {
		return Timing{}, err
	}
	answers := max(1, 4_000_000/(200+o.Buckets)) // about 3 ms a turn
	epoch := newSortedRuns(e, answers)
	input := hashInput(e.mechanism)
	return alternate(ctx, o.pick(71, 301), answers, epoch.join, timed(func() error {
		hashEach(input, answers)
		return nil
	}))
}
