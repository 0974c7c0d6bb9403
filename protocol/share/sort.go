package share

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math/bits"
	"slices"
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
// It takes linear time on honest IDs, O(n log n) on chosen ones, and a few
// megabytes of memory however many records there are.
func Sort(records []byte, recordSize int) []byte {
	if recordSize < IDSize || len(records)%recordSize != 0 {
		panic("share: Sort needs whole records")
	}
	s := sorter{size: recordSize, spare: make([]byte, recordSize)}
	s.sort(records, 0)
	return dropRepeats(records, recordSize)
}

const (
	smallPart  = 2 << 20 // bytes that are sorted within the processor's cache
	depthLimit = 4       // only chosen IDs fill a part whose IDs agree in so many bytes
)

// sorter holds the memory that one part after another is sorted in.
type sorter struct {
	size           int
	spare, scratch []byte
	bins           []uint32
	order          []uint64 // four bytes of a record's ID, then its offset
}

// sort orders records whose IDs agree in their first depth bytes.
func (s *sorter) sort(records []byte, depth int) {
	switch {
	case len(records) <= s.size:
	case len(records) <= smallPart:
		s.sortSmall(records, depth)
	case depth == depthLimit:
		sort.Sort(&recordList{records: records, size: s.size, spare: s.spare})
	default:
		start := 0
		for _, end := range s.partition(records, depth) {
			s.sort(records[start:end], depth+1)
			start = end
		}
	}
}

// partition groups records, in place, by their byte at depth, and returns the
// offset at which each part ends.
func (s *sorter) partition(records []byte, depth int) (ends [256]int) {
	size := s.size
	for at := depth; at < len(records); at += size {
		ends[records[at]] += size
	}
	var placed [256]int // up to where each part holds its own records
	for part := 1; part < len(ends); part++ {
		placed[part] = ends[part-1]
		ends[part] += ends[part-1]
	}
	// Each swap places one record. The one that it displaces waits for the next
	// sweep, so that no swap waits for the memory that the last one fetched.
	for placed != ends {
		for part, end := range ends {
			for at := placed[part]; at < end; at += size {
				to := &placed[records[at+depth]]
				swap(records[at:at+size], records[*to:*to+size], s.spare)
				*to += size
			}
		}
	}
	return ends
}

// sortSmall orders the records' offsets, and then moves each record to its place.
func (s *sorter) sortSmall(records []byte, depth int) {
	size := s.size
	count := len(records) / s.size
	width := bits.Len(uint(count)) // leaves under one honest record in a bin
	shift := 32 - width
	bins := resize(&s.bins, 1<<width)
	order := resize(&s.order, count)
	scratch := resize(&s.scratch, len(records))

	clear(bins)
	for at := 0; at < len(records); at += size {
		bins[binary.BigEndian.Uint32(records[at+depth:])>>shift]++
	}
	total := uint32(0)
	for i, length := range bins {
		bins[i] = total
		total += length
	}
	for at := 0; at < len(records); at += size {
		prefix := binary.BigEndian.Uint32(records[at+depth:])
		order[bins[prefix>>shift]] = uint64(prefix)<<32 | uint64(at)
		bins[prefix>>shift]++
	}

	record := func(entry uint64) []byte { return records[uint32(entry):][:size] }
	compare := func(a, b uint64) int {
		if a>>32 != b>>32 {
			return cmp.Compare(a, b)
		}
		return bytes.Compare(record(a), record(b))
	}
	start := uint32(0)
	for _, end := range bins {
		if end-start > 1 {
			slices.SortFunc(order[start:end], compare)
		}
		start = end
	}
	for i, entry := range order {
		copy(scratch[i*size:], record(entry))
	}
	copy(records, scratch)
}

func resize[T any](buffer *[]T, length int) []T {
	*buffer = slices.Grow((*buffer)[:0], length)[:length]
	return *buffer
}

func swap(a, b, spare []byte) {
	copy(spare, a)
	copy(a, b)
	copy(b, spare)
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
func (l *recordList) Swap(i, j int)      { swap(l.at(i), l.at(j), l.spare) }
