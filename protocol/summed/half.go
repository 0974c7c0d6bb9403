package summed

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
)

// Half is one proxy's result for a batch, as the aggregator gets it.
type Half struct {
	// Kept counts the reports in the sum, and IDs is the SHA-256 of theirs, in order.
	Kept int64
	IDs  [sha256.Size]byte
	// Incomplete reports reached one proxy alone. Rejected ones failed their proof, or repeat an ID.
	Incomplete, Rejected int64
	// Sum has a field element for each bin, with noise. It is nil under the minimum batch.
	Sum []byte
}

// A Half travels as one record of a run, so both halves of a batch sort under one ID.
// Integers are big-endian. Without a sum, its bytes are all 0xff, which is no field element.
//
//	batch ID  revision  kept  incomplete  rejected  hash of IDs  sum
//	   16        4       8        8          8          32       16 a bin
const (
	countsAt = IDSize + 4
	hashAt   = countsAt + 3*8
	sumAt    = hashAt + sha256.Size

	mostReports = 1 << 40 // keeps sums of counts far inside 64 bits
)

// ID is the start of the Digest, and names the batch in a run.
func (h Header) ID() [IDSize]byte {
	digest := h.Digest()
	return [IDSize]byte(digest[:])
}

// RecordSize is the length of what AppendRecord appends.
func (m *Mechanism) RecordSize() int { return sumAt + m.vectorSize() }

// AppendRecord appends a batch's half under the number of its plan's revision.
func (m *Mechanism) AppendRecord(dst []byte, h Header, revision uint32, half *Half) []byte {
	id := h.ID()
	dst = binary.BigEndian.AppendUint32(append(dst, id[:]...), revision)
	for _, count := range []int64{half.Kept, half.Incomplete, half.Rejected} {
		dst = binary.BigEndian.AppendUint64(dst, uint64(count))
	}
	dst = append(dst, half.IDs[:]...)
	if half.Sum == nil {
		return append(dst, m.noSum()...)
	}
	return append(dst, half.Sum...)
}

func (m *Mechanism) noSum() []byte { return bytes.Repeat([]byte{0xff}, m.vectorSize()) }

// ParseRecord reads what AppendRecord wrote. The result points into record.
func (m *Mechanism) ParseRecord(record []byte) (*Half, error) {
	if len(record) != m.RecordSize() {
		return nil, errors.New("a batch's record has the wrong size")
	}
	half := &Half{IDs: [sha256.Size]byte(record[hashAt:])}
	for i, count := range []*int64{&half.Kept, &half.Incomplete, &half.Rejected} {
		n := binary.BigEndian.Uint64(record[countsAt+8*i:])
		if n > mostReports {
			return nil, errors.New("a batch's record counts more reports than a fleet can have")
		}
		*count = int64(n)
	}
	if sum := record[sumAt:]; !bytes.Equal(sum, m.noSum()) {
		half.Sum = sum
	}
	return half, nil
}
