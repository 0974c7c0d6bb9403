package estimate

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"slices"

	"privapprox/protocol"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/summed"
)

// A stored epoch is a version byte, a series of signed varints, and a big-endian
// CRC-32 of both. A list is its length, then its elements.
//
//	epoch  = number flags answers rejected incomplete lost smallest-group
//	         revision params list(s) list(pane) [failed-over] [consented withheld failed-batches idle-cells]
//	pane   = revision stratum params s answers list(ones) [batches]
//	params = kind p q a w [chunk numerator denominator]
//
// Version 2 has failed-over. Version 3 also has the summed kind, which alone has the
// other parts in brackets. An epoch is written in the lowest version that holds it.
const (
	epochVersion = 3
	checksumSize = 4
	minPaneSize  = 10
)

// storedKinds are numbered by position.
var storedKinds = [...]mechanism.Kind{"", mechanism.TwoCoin, mechanism.Subset, mechanism.Summed}

var errDamaged = errors.New("a stored epoch is damaged; restore the aggregator's database from a backup")

// MarshalBinary encodes the epoch for storage.
func (e *Epoch) MarshalBinary() ([]byte, error) { return e.encode(nil) }

// encode reuses buffer's memory.
func (e *Epoch) encode(buffer []byte) ([]byte, error) {
	w := encoder{data: append(buffer[:0], 1)}
	var flags int64
	for bit, set := range [...]bool{e.Omitted, e.Degraded, e.ThinStratum} {
		if set {
			flags |= 1 << bit
		}
	}
	w.data = binary.AppendVarint(w.data, int64(e.Epoch))
	w.put(math.MaxInt64, flags, e.Answers, e.Rejected, e.Incomplete, e.Lost, e.SmallestGroup, int64(e.Revision))
	w.params(e.Mechanism)
	w.put(math.MaxInt32, int64(len(e.S)))
	for _, s := range e.S {
		w.put(int64(mechanism.One), int64(s))
	}
	w.put(math.MaxInt32, int64(len(e.Panes)))
	for _, pane := range e.Panes {
		w.put(math.MaxUint32, int64(pane.Revision))
		w.put(math.MaxInt32, int64(pane.Stratum))
		w.params(pane.Mechanism)
		w.put(int64(mechanism.One), int64(pane.S))
		w.put(math.MaxInt64, pane.Answers, int64(len(pane.Ones)))
		if pane.Mechanism.Kind != mechanism.Summed {
			w.put(pane.Answers, pane.Ones...)
			continue
		}
		for _, count := range pane.Ones {
			w.data = binary.AppendVarint(w.data, count)
		}
		w.put(pane.Answers, pane.Batches)
	}
	if e.Consented != 0 || e.Withheld != 0 || e.FailedBatches != 0 || e.IdleCells != 0 {
		w.data[0] = 3
	}
	if e.FailedOver != 0 || w.data[0] > 1 {
		w.data[0] = max(w.data[0], 2)
		w.put(math.MaxInt64, e.FailedOver)
	}
	if w.data[0] > 2 {
		w.put(math.MaxInt64, e.Consented, e.Withheld, e.FailedBatches, e.IdleCells)
	}
	if w.failed {
		return nil, fmt.Errorf("epoch %d has an unknown mechanism, or a count or probability out of range", e.Epoch)
	}
	return binary.BigEndian.AppendUint32(w.data, crc32.ChecksumIEEE(w.data)), nil
}

// UnmarshalBinary decodes what MarshalBinary wrote. On an error, e is unchanged.
func (e *Epoch) UnmarshalBinary(data []byte) error {
	if len(data) <= checksumSize {
		return errDamaged
	}
	if err := protocol.CheckVersion("a stored epoch", int(data[0]), epochVersion); err != nil {
		return err
	}
	end := len(data) - checksumSize
	if crc32.ChecksumIEEE(data[:end]) != binary.BigEndian.Uint32(data[end:]) {
		return errDamaged
	}
	r := decoder{data: data[1:end]}
	read := Epoch{Epoch: query.Epoch(r.signed())}
	flags := r.get(7)
	read.Omitted = flags&1 != 0
	read.Degraded = flags&2 != 0
	read.ThinStratum = flags&4 != 0
	for _, count := range [...]*int64{&read.Answers, &read.Rejected, &read.Incomplete, &read.Lost, &read.SmallestGroup} {
		*count = r.get(math.MaxInt64)
	}
	read.Revision = uint32(r.get(math.MaxUint32))
	read.Mechanism = r.params()
	for range r.length(1) {
		read.S = append(read.S, r.prob())
	}
	for range r.length(minPaneSize) {
		read.Panes = append(read.Panes, r.pane())
	}
	if data[0] > 1 {
		read.FailedOver = r.get(math.MaxInt64)
	}
	if data[0] > 2 {
		read.Consented = r.get(math.MaxInt64)
		read.Withheld = r.get(math.MaxInt64)
		read.FailedBatches = r.get(math.MaxInt64)
		read.IdleCells = r.get(math.MaxInt64)
	}
	if r.failed || len(r.data) > 0 {
		return errDamaged
	}
	*e = read
	return nil
}

// encoder refuses what decoder would, so that whatever is stored can be read.
type encoder struct {
	data   []byte
	failed bool
}

func (w *encoder) put(limit int64, values ...int64) {
	for _, value := range values {
		w.failed = w.failed || value < 0 || value > limit
		w.data = binary.AppendVarint(w.data, value)
	}
}

func (w *encoder) params(p mechanism.Params) {
	kind := int64(slices.Index(storedKinds[:], p.Kind)) // put refuses the −1 of an unknown one
	w.put(int64(mechanism.One), kind, int64(p.P), int64(p.Q), int64(p.A))
	w.put(math.MaxInt32, int64(p.W))
	if p.Kind == mechanism.Summed {
		w.data[0] = 3
		w.failed = w.failed || p.VDAF != summed.VDAF
		w.put(math.MaxInt32, int64(p.Chunk))
		w.put(math.MaxInt64, int64(p.Variance.Numerator), int64(p.Variance.Denominator))
	}
}

// decoder yields zeros after its first failure.
type decoder struct {
	data   []byte
	failed bool
}

func (r *decoder) signed() int64 {
	value, n := binary.Varint(r.data)
	if r.failed || n <= 0 {
		r.failed = true
		return 0
	}
	r.data = r.data[n:]
	return value
}

func (r *decoder) get(limit int64) int64 {
	value := r.signed()
	if value < 0 || value > limit {
		r.failed = true
		return 0
	}
	return value
}

// length reads a list's length, bounded by the bytes left to hold its elements.
func (r *decoder) length(elementSize int) int { return int(r.get(int64(len(r.data) / elementSize))) }

func (r *decoder) prob() mechanism.Prob { return mechanism.Prob(r.get(int64(mechanism.One))) }

func (r *decoder) params() mechanism.Params {
	kind := storedKinds[r.get(int64(len(storedKinds)-1))]
	p := mechanism.Params{Kind: kind, P: r.prob(), Q: r.prob(), A: r.prob(), W: int(r.get(math.MaxInt32))}
	if kind == mechanism.Summed {
		p.VDAF = summed.VDAF
		p.Chunk = int(r.get(math.MaxInt32))
		p.Variance = mechanism.Fraction{Numerator: uint64(r.get(math.MaxInt64)), Denominator: uint64(r.get(math.MaxInt64))}
	}
	return p
}

func (r *decoder) pane() Pane {
	pane := Pane{
		Revision: uint32(r.get(math.MaxUint32)), Stratum: int(r.get(math.MaxInt32)),
		Mechanism: r.params(), S: r.prob(), Answers: r.get(math.MaxInt64),
	}
	if n := r.length(1); n > 0 {
		pane.Ones = make([]int64, n)
	}
	if pane.Mechanism.Kind == mechanism.Summed {
		for i := range pane.Ones {
			pane.Ones[i] = r.signed()
		}
		pane.Batches = r.get(pane.Answers)
		return pane
	}
	for i := range pane.Ones {
		pane.Ones[i] = r.get(pane.Answers)
	}
	return pane
}
