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
}

// claim marks a slot as used, and reports whether it was free.
func (s *slots) claim(slot uint64) bool {
	index, at, bit := slot/pageSlots, slot%pageSlots/8, byte(1)<<(slot%8)
	p := s.pages[index]
	if p == nil {
		p = new(page)
		s.pages[index] = p
	}
	if p[at]&bit != 0 {
		return false
	}
	p[at] |= bit
	if n := len(s.dirty); n == 0 || s.dirty[n-1] != index {
		s.dirty = append(s.dirty, index)
	}
	return true
}

type changedPage struct {
	index uint64
	page  page
}

// changes copies the pages that have changed since the last call.
func (s *slots) changes() []changedPage {
	slices.Sort(s.dirty)
	var changed []changedPage
	for _, index := range slices.Compact(s.dirty) {
		changed = append(changed, changedPage{index, *s.pages[index]})
	}
	s.dirty = s.dirty[:0]
	return changed
}

func writePages(file *os.File, changed []changedPage) error {
	for i := range changed {
		if _, err := file.WriteAt(changed[i].page[:], int64(changed[i].index+1)*pageSize); err != nil {
			return err
		}
	}
	return nil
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
