package summed

import (
	"bufio"
	"bytes"
	"errors"
	"io"
)

// ErrBadList is Add's error for a list that is out of order, or ends inside a record.
var ErrBadList = errors.New("a list of reports is cut short or out of order")

// list reads records in order of ID, and takes those with one ID together.
type list struct {
	from *bufio.Reader
	// record is the first with the current ID, and repeated is set if there were more.
	record   []byte
	repeated bool
	ended    bool
}

func newList(from io.Reader, recordSize int) (*list, error) {
	l := &list{from: bufio.NewReaderSize(from, 256<<10), record: make([]byte, recordSize)}
	return l, l.next()
}

func (l *list) id() []byte { return l.record[:IDSize] }

// next moves on to the next ID.
func (l *list) next() error {
	l.repeated = false
	for first := true; ; first = false {
		following, err := l.from.Peek(len(l.record))
		switch {
		case errors.Is(err, io.EOF) && len(following) == 0:
			l.ended = first
			return nil
		case errors.Is(err, io.EOF):
			return ErrBadList
		case err != nil:
			return err
		}
		switch order := bytes.Compare(following[:IDSize], l.id()); {
		case first:
			copy(l.record, following)
		case order < 0:
			return ErrBadList
		case order > 0:
			return nil
		default:
			l.repeated = true
		}
		_, _ = l.from.Discard(len(following)) // Peek has buffered them
	}
}

// match merges two lists, and calls both for each ID that occurs once in each.
// It counts the IDs that only one list has, and those of both that one repeats.
func match(own, partners *list, both func(own, partners []byte)) (incomplete, repeated int64, err error) {
	for err == nil && (!own.ended || !partners.ended) {
		order := bytes.Compare(own.id(), partners.id())
		switch {
		case partners.ended || (!own.ended && order < 0):
			incomplete++
			err = own.next()
			continue
		case own.ended || order > 0:
			incomplete++
			err = partners.next()
			continue
		case own.repeated || partners.repeated:
			repeated++
		default:
			both(own.record, partners.record)
		}
		err = errors.Join(own.next(), partners.next())
	}
	return incomplete, repeated, err
}
