package share

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"sort"
)

// RecordSize is the length of one record of a run. A run is a stream of
//
//	ID (16) ‖ revision (4, big endian) ‖ share
//
// in strictly increasing order of ID.
func RecordSize(shareSize int) int { return IDSize + revisionSize + shareSize }

// Sort turns records into a run, in place, and returns it. Of records with one
// ID it keeps the bytewise smallest, so the run depends on which records came
// and never on their order. It panics unless records holds whole records.
//
// It takes linear time on honest IDs, O(n log n) on chosen ones, and memory for
// one more copy of the records.
func Sort(records []byte, recordSize int) []byte {
	if recordSize < IDSize || len(records)%recordSize != 0 {
		panic("share: Sort needs whole records")
	}
	// Two radix passes, there and back, leave about one honest record in a bin.
	width := min(bits.Len(uint(len(records)/recordSize))+1, 24) / 2
	scratch := make([]byte, len(records))
	coarse, fine := make([]int, 1<<width), make([]int, 1<<width)
	bin := &recordList{size: recordSize, spare: make([]byte, recordSize)}

	distribute(scratch, records, recordSize, 64-width, coarse)
	start := 0
	for _, end := range coarse {
		part := records[start:end]
		distribute(part, scratch[start:end], recordSize, 64-2*width, fine)
		from := 0
		for _, to := range fine {
			if to-from > recordSize {
				bin.records = part[from:to]
				sort.Sort(bin)
			}
			from = to
		}
		start = end
	}
	return dropRepeats(records, recordSize)
}

// distribute copies src to dst, grouped by the bits of the ID from shift up that
// index ends. It leaves in ends the offset at which each group ends.
func distribute(dst, src []byte, size, shift int, ends []int) {
	mask := uint64(len(ends) - 1)
	clear(ends)
	for at := 0; at < len(src); at += size {
		ends[binary.BigEndian.Uint64(src[at:])>>shift&mask] += size
	}
	offset := 0
	for i, length := range ends {
		ends[i] = offset
		offset += length
	}
	for at := 0; at < len(src); at += size {
		end := &ends[binary.BigEndian.Uint64(src[at:])>>shift&mask]
		*end += copy(dst[*end:], src[at:at+size])
	}
}

func dropRepeats(sorted []byte, size int) []byte {
	kept := min(size, len(sorted))
	for at := size; at < len(sorted); at += size {
		if ID(sorted[at:]) == ID(sorted[kept-size:]) {
			continue
		}
		if at != kept {
			copy(sorted[kept:], sorted[at:at+size])
		}
		kept += size
	}
	return sorted[:kept]
}

// recordList is a sort.Interface, since a record's size is not known at compile time.
type recordList struct {
	records, spare []byte
	size           int
}

func (l *recordList) at(i int) []byte    { return l.records[i*l.size:][:l.size] }
func (l *recordList) Len() int           { return len(l.records) / l.size }
func (l *recordList) Less(i, j int) bool { return bytes.Compare(l.at(i), l.at(j)) < 0 }
func (l *recordList) Swap(i, j int) {
	copy(l.spare, l.at(i))
	copy(l.at(i), l.at(j))
	copy(l.at(j), l.spare)
}
