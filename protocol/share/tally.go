package share

import (
	"cmp"
	"slices"
)

// Tally is what Join found. Each ID is in exactly one of a Group, Rejected and
// Incomplete.
type Tally struct {
	Groups     []Group    // by revision, then stratum, then route
	Rejected   int64      // IDs with enough shares, but no valid answer
	Malformed  int64      // part of Rejected: the hash is good, so the device sent a bad form, stratum or revision
	Incomplete int64      // IDs without k different shares from k operators
	Runs       []RunTally // in the order of Join's runs
}

// Group counts valid answers that the aggregator cannot tell apart by anything
// but their bits.
type Group struct {
	Revision uint32
	Stratum  int
	Route    uint32 // bit i is set if run i held the ID
	Answers  int64
	Ones     []int64 // by bit of the answer
}

// RunTally counts one run's shares by what became of them.
type RunTally struct {
	Shares     int64 // all its records
	Rejected   int64 // of a rejected ID
	Mismatched int64 // of an ID that failed its hash, or the odd one out of an ID that passed
	Incomplete int64 // of an incomplete ID
	Lone       int64 // part of Incomplete: no other run held the ID
}

func (r *RunTally) add(from RunTally) {
	r.Shares += from.Shares
	r.Rejected += from.Rejected
	r.Mismatched += from.Mismatched
	r.Incomplete += from.Incomplete
	r.Lone += from.Lone
}

func compareGroups(a, b Group) int {
	return cmp.Or(cmp.Compare(a.Revision, b.Revision), cmp.Compare(a.Stratum, b.Stratum), cmp.Compare(a.Route, b.Route))
}

// Add merges in the tally of a disjoint range of IDs, from the same Job and
// runs. The zero Tally is a valid start, and t shares no memory with other.
func (t *Tally) Add(other *Tally) {
	t.Rejected += other.Rejected
	t.Malformed += other.Malformed
	t.Incomplete += other.Incomplete
	for i, from := range other.Runs {
		if i == len(t.Runs) {
			t.Runs = append(t.Runs, RunTally{})
		}
		t.Runs[i].add(from)
	}
	for _, group := range other.Groups {
		at, found := slices.BinarySearchFunc(t.Groups, group, compareGroups)
		if !found {
			group.Ones = slices.Clone(group.Ones)
			t.Groups = slices.Insert(t.Groups, at, group)
			continue
		}
		t.Groups[at].Answers += group.Answers
		for bit, ones := range group.Ones {
			t.Groups[at].Ones[bit] += ones
		}
	}
}

// Unjoined counts the IDs that are incomplete or failed their hash.
func (t *Tally) Unjoined() int64 { return t.Rejected - t.Malformed + t.Incomplete }

// Lost is how many answers may have been lost on the way, where more than k
// proxies carry shares. One of them can invent any number of lone shares, so it
// is Unjoined with each run's counted only up to the second-highest run's.
func (t *Tally) Lost() int64 {
	var highest, second int64
	for _, run := range t.Runs {
		second = max(second, min(highest, run.Lone))
		highest = max(highest, run.Lone)
	}
	return t.Unjoined() - (highest - second)
}
