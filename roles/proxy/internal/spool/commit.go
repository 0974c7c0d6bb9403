package spool

import (
	"io"
	"slices"

	"privapprox/protocol/mechanism"
)

// commit is one write to disk, for every batch that came during the one before.
type commit struct {
	done chan struct{}
	err  error // set before done is closed
}

// wait returns when the commit has ended. A nil commit has nothing to write.
func (c *commit) wait() error {
	if c == nil {
		return nil
	}
	<-c.done
	return c.err
}

// schedule returns the commit after which all that has been accepted is on
// disk, or nil if it is already. It is called with the lock held.
func (in *intake) schedule() *commit {
	if len(in.pending) == 0 {
		return in.current
	}
	if in.next == nil {
		in.next = &commit{done: make(chan struct{})}
		go in.commitAfter(in.current)
	}
	return in.next
}

// commitAfter lets the next commit gather batches until the previous has ended,
// and then makes it. Each waiting batch is woken once, and needs no lock then.
func (in *intake) commitAfter(previous *commit) {
	err := previous.wait()

	in.mu.Lock()
	c := in.next
	group := in.pending
	pages := in.slots.changes()
	h := in.header
	in.next = nil
	in.current = c
	in.pending = in.spare[:0]
	in.mu.Unlock()

	if err == nil {
		h, err = in.write(h, group, pages)
	}

	in.mu.Lock()
	defer in.mu.Unlock()
	if err == nil {
		in.header = h
	}
	in.current = nil
	in.spare = group
	in.err = err
	c.err = err
	close(c.done)
}

// write appends records to those that h counts, and returns the new header.
func (in *intake) write(h header, group []byte, pages []stretch) (header, error) {
	// Records are shuffled because a gateway sends in order of slot: a record's
	// position would otherwise match it to its slot in the bitmap.
	if err := in.shuffler.write(io.NewOffsetWriter(in.shares, h.records*int64(h.recordSize)), group, h.recordSize); err != nil {
		return h, err
	}
	if err := syncData(in.shares); err != nil {
		return h, err
	}
	h.records += int64(len(group) / h.recordSize)
	for _, s := range append(pages, stretch{0, h.bytes()}) {
		if _, err := in.slotsFile.WriteAt(s.bytes, s.offset); err != nil {
			return h, err
		}
	}
	return h, syncData(in.slotsFile)
}

// shuffler keeps its memory from one commit to the next.
type shuffler struct {
	random *mechanism.Random
	order  []uint32
	chunk  []byte
}

const chunkSize = 256 << 10

// write writes records in uniformly random order, and then erases the order in
// which they came. It draws the order first, so that each record moves once.
func (s *shuffler) write(w io.Writer, records []byte, size int) error {
	n := len(records) / size
	s.order = slices.Grow(s.order[:0], n)[:n]
	for i := range s.order {
		j := s.random.IntN(i + 1)
		s.order[i] = s.order[j]
		s.order[j] = uint32(i)
	}
	defer clear(s.order)
	defer clear(records)
	for part := range slices.Chunk(s.order, max(chunkSize/size, 1)) {
		s.chunk = slices.Grow(s.chunk[:0], len(part)*size)
		for _, i := range part {
			s.chunk = append(s.chunk, records[int(i)*size:][:size]...)
		}
		if _, err := w.Write(s.chunk); err != nil {
			return err
		}
	}
	return nil
}
