package share

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"slices"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

const (
	sharesLimit = 16
	runsLimit   = 31
	stepsLimit  = 4096
)

// Job says what the runs of one epoch must hold.
type Job struct {
	Query      query.ID
	Epoch      query.Epoch
	Shares     int                             // k, from 2 to 16
	Strata     int                             // 1 for a query without strata
	Mechanisms map[uint32]*mechanism.Mechanism // the acceptable revisions, all of one Size
}

// Run is one proxy's records (see RecordSize). Nil Records are an empty run.
type Run struct {
	Operator string
	Records  io.Reader
}

// Join merges the runs of one cell, up to 31, and tallies their answers. It
// reads each run once, and its memory grows only with the number of Groups. A
// run that is out of order or cut short is an error.
//
// For each ID it looks for k different shares from k operators whose XOR hashes
// to that ID. The search stops after 4,096 steps of adding a share to a choice,
// and the ID is then rejected. That is enough for any k with two false shares
// beside the true ones, and bounds the work that forged shares can cause.
func Join(j Job, runs []Run) (*Tally, error) {
	size, err := j.shareSize(len(runs))
	if err != nil {
		return nil, err
	}
	s := newJoiner(j, runs, size)
	for holders := uint32(1)<<len(runs) - 1; ; {
		for ; holders != 0; holders &= holders - 1 {
			i := bits.TrailingZeros32(holders)
			if err := s.cursors[i].advance(); err != nil {
				return nil, fmt.Errorf("cannot join run %d, of operator %q: %w", i, runs[i].Operator, err)
			}
		}
		if holders = s.holdersOfLeast(); holders == 0 {
			return s.finish(), nil
		}
		s.settle(holders)
	}
}

func (j Job) shareSize(runs int) (size int, err error) {
	switch {
	case j.Shares < 2 || j.Shares > sharesLimit:
		return 0, fmt.Errorf("cannot join %d shares an answer; use 2 to %d", j.Shares, sharesLimit)
	case j.Strata < 1 || j.Strata > strataLimit:
		return 0, fmt.Errorf("cannot join %d strata; use 1 to %d", j.Strata, strataLimit)
	case runs > runsLimit:
		return 0, fmt.Errorf("cannot join %d runs; a cell has at most %d proxies", runs, runsLimit)
	case len(j.Mechanisms) == 0:
		return 0, errors.New("cannot join without a revision's mechanism")
	}
	for _, m := range j.Mechanisms {
		if m == nil || size != 0 && Size(m) != size {
			return 0, errors.New("cannot join revisions whose mechanisms are missing or differ in size")
		}
		size = Size(m)
	}
	return size, nil
}

// joiner is the state of one Join. A set of runs is a bitmask.
type joiner struct {
	job      Job
	cursors  []cursor
	siblings []uint32 // by run: the runs of its operator
	tally    Tally
	groups   map[groupKey]*group
	recent   [64]*group // a cache in front of groups

	input    []byte // what an ID hashes; body and message are its tail
	body     []byte // revision ‖ M
	message  []byte
	steps    int  // taken for this ID
	complete bool // whether this ID has had a choice of k shares
}

func newJoiner(j Job, runs []Run, size int) *joiner {
	s := &joiner{job: j, siblings: make([]uint32, len(runs)), groups: map[groupKey]*group{}}
	s.tally.Runs = make([]RunTally, len(runs))
	for i, run := range runs {
		s.cursors = append(s.cursors, newCursor(run.Records, RecordSize(size)))
		for other := range runs {
			if runs[other].Operator == run.Operator {
				s.siblings[i] |= 1 << other
			}
		}
	}
	s.input = append(Header{Query: j.Query, Epoch: j.Epoch}.appendTo(nil), make([]byte, size)...)
	s.body = s.input[headerSize-revisionSize:]
	s.message = s.input[headerSize:]
	return s
}

func (s *joiner) holdersOfLeast() (holders uint32) {
	least := highestKey
	for i := range s.cursors {
		least = least.lesser(s.cursors[i].key)
	}
	for i := range s.cursors {
		if c := &s.cursors[i]; c.record != nil {
			holders |= uint32(1-c.key.differs(least)) << i
		}
	}
	return holders
}

// settle counts the ID at which the holders' cursors stand.
func (s *joiner) settle(holders uint32) {
	s.steps = 0
	s.complete = false
	chosen := s.choose(0, holders, s.job.Shares)
	var each RunTally
	switch {
	case chosen != 0:
		for rest := holders &^ chosen; rest != 0; rest &= rest - 1 {
			if i := bits.TrailingZeros32(rest); !s.repeats(i, chosen) {
				s.tally.Runs[i].Mismatched++
			}
		}
		if s.count(holders) {
			return
		}
		s.tally.Rejected++
		s.tally.Malformed++
		each.Rejected = 1
	case s.complete || s.steps > stepsLimit:
		s.tally.Rejected++
		each.Rejected = 1
		each.Mismatched = 1
	default:
		s.tally.Incomplete++
		each.Incomplete = 1
		if bits.OnesCount32(holders) == 1 {
			each.Lone = 1
		}
	}
	for ; holders != 0; holders &= holders - 1 {
		s.tally.Runs[bits.TrailingZeros32(holders)].add(each)
	}
}

// choose extends chosen by missing of the candidates, to a choice that hashes to
// the ID. It returns that choice, with its XOR in s.message, or 0.
func (s *joiner) choose(chosen, candidates uint32, missing int) uint32 {
	if missing == 0 {
		s.complete = true
		if s.opens(chosen) {
			return chosen
		}
		return 0
	}
	for bits.OnesCount32(candidates) >= missing {
		s.steps++
		if s.steps > stepsLimit {
			break
		}
		i := bits.TrailingZeros32(candidates)
		candidates &= candidates - 1
		if s.repeats(i, chosen) {
			continue
		}
		if found := s.choose(chosen|1<<i, candidates&^s.siblings[i], missing-1); found != 0 {
			return found
		}
	}
	return 0
}

// repeats reports whether run i's record is also in one of the others, as
// happens after a failover.
func (s *joiner) repeats(i int, others uint32) bool {
	for ; others != 0; others &= others - 1 {
		if bytes.Equal(s.cursors[i].record, s.cursors[bits.TrailingZeros32(others)].record) {
			return true
		}
	}
	return false
}

// opens reports whether the chosen records agree on a revision, and their XOR
// hashes to their ID.
func (s *joiner) opens(chosen uint32) bool {
	first := s.cursors[bits.TrailingZeros32(chosen)].record
	binary.BigEndian.PutUint32(s.body, binary.BigEndian.Uint32(first[IDSize:]))
	soFar := first[IDSize+revisionSize:]
	for rest := chosen & (chosen - 1); rest != 0; rest &= rest - 1 {
		body := s.cursors[bits.TrailingZeros32(rest)].record[IDSize:]
		if [revisionSize]byte(body) != [revisionSize]byte(first[IDSize:]) {
			return false
		}
		subtle.XORBytes(s.message, soFar, body[revisionSize:])
		soFar = s.message
	}
	sum := sha256.Sum256(s.input)
	return ID(sum[:]) == ID(first)
}

// count adds s.message to its group, if it is an answer that a device may send.
func (s *joiner) count(route uint32) bool {
	length := len(s.message) - nonceSize - 1
	answer := s.message[:length]
	stratum := int(s.message[length])
	name := groupKey{binary.BigEndian.Uint32(s.body), uint32(stratum), route}
	recent := &s.recent[(route+8*name.stratum)%uint32(len(s.recent))]
	if *recent == nil || (*recent).key != name {
		*recent = s.groups[name]
	}
	g := *recent
	if g == nil {
		m := s.job.Mechanisms[name.revision]
		if m == nil || stratum >= s.job.Strata || !m.Valid(answer) {
			return false
		}
		g = newGroup(name, m)
		s.groups[name] = g
	} else if !g.mechanism.Valid(answer) {
		return false
	}
	g.add(answer)
	return true
}

func (s *joiner) finish() *Tally {
	tally := s.tally
	for i := range s.cursors {
		tally.Runs[i].Shares = s.cursors[i].count
	}
	for _, g := range s.groups {
		g.flush()
		tally.Groups = append(tally.Groups, g.Group)
	}
	slices.SortFunc(tally.Groups, compareGroups)
	return &tally
}
