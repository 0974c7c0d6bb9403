package spool

import (
	"errors"
	"io"
	"math/bits"
	"os"
	"slices"
)

const (
	// pageSize is one disk sector, which is written whole or not at all.
	pageSize  = 512
	pageSlots = 8 * pageSize
)

type page [pageSize]byte

// slots is the bitmap of the fleet's slots that have answered in one epoch. In
// its file, page i is at (i+1)·pageSize whenever it was written; the header
// comes first, and the pages of clients that never came are holes.
type slots struct {
	pages map[uint64]*page
	dirty []uint64
	last  *page // the page that the end of dirty names
}

// claim marks a slot as used, and reports whether it was free.
func (s *slots) claim(slot uint64) bool {
	index := slot / pageSlots
	at := slot % pageSlots / 8
	bit := byte(1) << (slot % 8)
	n := len(s.dirty)
	if n == 0 || s.dirty[n-1] != index {
		p := s.pages[index]
		if p == nil {
			p = new(page)
			s.pages[index] = p
		}
		if p[at]&bit != 0 {
			return false
		}
		s.dirty = append(s.dirty, index)
		s.last = p
	}
	free := s.last[at]&bit == 0
	s.last[at] |= bit
	return free
}

// stretch is a copy of neighbouring pages, which one call can write.
type stretch struct {
	offset int64
	bytes  []byte
}

// changes copies the pages that have changed since the last call.
func (s *slots) changes() (changed []stretch) {
	slices.Sort(s.dirty)
	dirty := slices.Compact(s.dirty)
	for i, index := range dirty {
		if i == 0 || dirty[i-1] != index-1 {
			changed = append(changed, stretch{offset: int64(index+1) * pageSize})
		}
		last := &changed[len(changed)-1]
		last.bytes = append(last.bytes, s.pages[index][:]...)
	}
	s.dirty = s.dirty[:0]
	return changed
}

// readSlots reads a bitmap, and counts its used slots.
func readSlots(file *os.File) (s slots, used int64, err error) {
	s.pages = make(map[uint64]*page)
	chunk := make([]byte, 128*pageSize)
	for index := uint64(0); ; {
		clear(chunk)
		n, err := file.ReadAt(chunk, int64(index+1)*pageSize)
		for at := 0; at < n; at, index = at+pageSize, index+1 {
			if p := page(chunk[at:]); p != (page{}) {
				s.pages[index] = &p
				for _, b := range p {
					used += int64(bits.OnesCount8(b))
				}
			}
		}
		if errors.Is(err, io.EOF) {
			return s, used, nil
		}
		if err != nil {
			return s, used, err
		}
	}
}
