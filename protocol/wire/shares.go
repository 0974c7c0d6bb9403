package wire

import (
	"encoding/binary"
	"fmt"
	"slices"

	"privapprox/protocol/query"
	"privapprox/protocol/share"
)

// Batch carries a client's shares for one proxy. Integers are big-endian.
//
//	query  epoch  revision  share size | slot  message ID  share | slot ...
//	  16     8       4          2      |  4        16       ...  |
type Batch struct {
	share.Header
	ShareSize int
	entries   []byte
}

const (
	batchHeaderSize = 16 + 8 + 4 + 2
	slotSize        = 4
)

func (b *Batch) entrySize() int { return slotSize + share.IDSize + b.ShareSize }

// Len returns the number of shares.
func (b *Batch) Len() int { return len(b.entries) / b.entrySize() }

// Full reports whether one more share would put the batch over BatchLimit.
func (b *Batch) Full() bool { return batchHeaderSize+len(b.entries)+b.entrySize() > BatchLimit }

// Reset empties the batch and keeps its header and its memory.
func (b *Batch) Reset() { b.entries = b.entries[:0] }

// Add appends one share of ShareSize bytes.
func (b *Batch) Add(slot uint32, id, piece []byte) {
	b.entries = append(append(binary.BigEndian.AppendUint32(b.entries, slot), id...), piece...)
}

// Entry returns the i-th share. The slices point into the batch.
func (b *Batch) Entry(i int) (slot uint32, id, piece []byte) {
	entry := b.entries[i*b.entrySize():][:b.entrySize()]
	return binary.BigEndian.Uint32(entry), entry[slotSize:][:share.IDSize], entry[slotSize+share.IDSize:]
}

// AppendFrame appends the batch as a frame.
func (b *Batch) AppendFrame(dst []byte) []byte {
	dst = binary.BigEndian.AppendUint32(dst, uint32(batchHeaderSize+len(b.entries)))
	return b.appendPayload(dst)
}

func (b *Batch) appendPayload(dst []byte) []byte {
	dst = append(dst, b.Query[:]...)
	dst = binary.BigEndian.AppendUint64(dst, uint64(b.Epoch))
	dst = binary.BigEndian.AppendUint32(dst, b.Revision)
	dst = binary.BigEndian.AppendUint16(dst, uint16(b.ShareSize))
	return append(dst, b.entries...)
}

// ParseBatch reads a frame's payload, which the batch goes on pointing into.
func ParseBatch(payload []byte) (Batch, error) {
	if len(payload) < batchHeaderSize {
		return Batch{}, fmt.Errorf("a batch of %d bytes is shorter than its header", len(payload))
	}
	b := Batch{
		Header: share.Header{
			Query:    query.ID(payload[:16]),
			Epoch:    query.Epoch(binary.BigEndian.Uint64(payload[16:])),
			Revision: binary.BigEndian.Uint32(payload[24:]),
		},
		ShareSize: int(binary.BigEndian.Uint16(payload[28:])),
		entries:   payload[batchHeaderSize:],
	}
	if len(b.entries) == 0 || len(b.entries)%b.entrySize() != 0 {
		return Batch{}, fmt.Errorf("%d bytes are not one or more entries of %d bytes", len(b.entries), b.entrySize())
	}
	return b, nil
}

// Verdict is a proxy's reply to one share.
type Verdict byte

// The verdicts. A client treats one that it does not know as a refusal.
const (
	// Stored means that the share is on the proxy's disk.
	Stored Verdict = 1 + iota
	// Duplicate means that a share for this slot is on disk already.
	Duplicate
	UnknownQuery
	Late
	TooEarly
	WrongSize
	NotCertified
	// Unavailable means that the proxy's disk is full or failing.
	Unavailable
)

var verdictNames = [...]string{
	Stored: "stored", Duplicate: "duplicate", UnknownQuery: "unknown query", Late: "late", TooEarly: "too early",
	WrongSize: "wrong size", NotCertified: "not certified", Unavailable: "unavailable",
}

// String gives the verdict in words.
func (v Verdict) String() string {
	if v == 0 || int(v) >= len(verdictNames) {
		return fmt.Sprintf("verdict %d", byte(v))
	}
	return verdictNames[v]
}

// Ack answers a Batch.
//
//	digest  verdicts: one for the whole batch, or one a share
//	  8       ...
type Ack struct {
	// Digest is that of the proxy's bulletin. If it is not the one that the
	// client last caught up to, the client has missed something.
	Digest   uint64
	Verdicts []Verdict
}

const digestSize = 8

// Verdict returns the verdict on the batch's i-th share.
func (a Ack) Verdict(i int) Verdict {
	if len(a.Verdicts) == 1 {
		return a.Verdicts[0]
	}
	return a.Verdicts[i]
}

// AppendFrame appends the ack as a frame, with one verdict if all are equal.
func (a Ack) AppendFrame(dst []byte) []byte {
	verdicts := a.Verdicts[:1]
	if slices.Min(a.Verdicts) != slices.Max(a.Verdicts) {
		verdicts = a.Verdicts
	}
	dst = binary.BigEndian.AppendUint32(dst, uint32(digestSize+len(verdicts)))
	dst = binary.BigEndian.AppendUint64(dst, a.Digest)
	for _, v := range verdicts {
		dst = append(dst, byte(v))
	}
	return dst
}

// ParseAck reads the payload that answers a batch of the given length.
func ParseAck(payload []byte, shares int) (Ack, error) {
	n := len(payload) - digestSize
	if n < 1 || (n != 1 && n != shares) {
		return Ack{}, fmt.Errorf("an acknowledgement of %d bytes does not fit a batch of %d shares", len(payload), shares)
	}
	ack := Ack{Digest: binary.BigEndian.Uint64(payload), Verdicts: make([]Verdict, n)}
	for i, v := range payload[digestSize:] {
		ack.Verdicts[i] = Verdict(v)
	}
	return ack, nil
}

// RunHeader announces a sealed run: Records records of RecordSize bytes follow.
type RunHeader struct {
	Query      query.ID    `json:"query"`
	Epoch      query.Epoch `json:"epoch"`
	RecordSize int         `json:"record_size"`
	Records    int64       `json:"records"`
}

// RunAck answers a run. Without a Refusal, the aggregator has stored the run
// or will never use it, and the proxy deletes it.
type RunAck struct {
	// Refusal says why the proxy should keep the run and try again later.
	Refusal string `json:"refusal,omitempty"`
	// Next is the next epoch of this query that is still open.
	Next query.Epoch `json:"next"`
}
