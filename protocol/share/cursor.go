package share

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"math/bits"
)

// readAhead is how many bytes of each run Join holds at once.
const readAhead = 64 << 10

// key is an ID as two integers, which compare faster than its bytes.
type key struct{ high, low uint64 }

// below is 1 if k < o, and otherwise 0. Like differs it has no branch, since
// which run holds the next ID cannot be predicted.
func (k key) below(o key) uint64 {
	_, borrow := bits.Sub64(k.low, o.low, 0)
	_, borrow = bits.Sub64(k.high, o.high, borrow)
	return borrow
}

// differs is 1 if k ≠ o, and otherwise 0.
func (k key) differs(o key) uint64 {
	_, borrow := bits.Sub64(0, (k.high^o.high)|(k.low^o.low), 0)
	return borrow
}

// lesser returns the smaller of two keys.
func (k key) lesser(o key) key {
	mask := -k.below(o)
	return key{k.high&mask | o.high&^mask, k.low&mask | o.low&^mask}
}

// highestKey is where a cursor stands at the end of its run.
var highestKey = key{math.MaxUint64, math.MaxUint64}

// cursor walks one run, and checks that it is one.
type cursor struct {
	source io.Reader // nil once it has ended
	size   int
	buffer []byte
	unread []byte
	record []byte // nil at the end; valid until the next advance
	key    key
	count  int64
}

func newCursor(source io.Reader, size int) cursor {
	return cursor{source: source, size: size, buffer: make([]byte, max(1, readAhead/size)*size)}
}

func (c *cursor) advance() error {
	if len(c.unread) == 0 {
		if err := c.fill(); err != nil || len(c.unread) == 0 {
			c.record = nil
			c.key = highestKey
			return err
		}
	}
	c.record, c.unread = c.unread[:c.size], c.unread[c.size:]
	next := key{binary.BigEndian.Uint64(c.record), binary.BigEndian.Uint64(c.record[8:])}
	c.count++
	if c.count > 1 && c.key.below(next) == 0 {
		return fmt.Errorf("record %d is not in increasing order of message ID", c.count)
	}
	c.key = next
	return nil
}

// fill avoids io.ReadFull, which would hide a source's own io.ErrUnexpectedEOF
// and so pass a run cut between two records as whole.
func (c *cursor) fill() error {
	filled := 0
	for c.source != nil && filled < len(c.buffer) {
		n, err := c.source.Read(c.buffer[filled:])
		filled += n
		if errors.Is(err, io.EOF) {
			c.source = nil
		} else if err != nil {
			return err
		}
	}
	if filled%c.size != 0 {
		return fmt.Errorf("it is cut short in record %d", c.count+int64(filled/c.size)+1)
	}
	c.unread = c.buffer[:filled]
	return nil
}
