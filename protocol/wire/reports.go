package wire

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/summed"
)

// Reports carries one proxy's shares of a client's summed reports. It is a Batch
// of them, after the rest of the header that they are bound to:
//
//	digest of the signed plan | length  first proxy | length  second proxy | Batch
//	           32             |   1         ...     |   1         ...      |
type Reports struct {
	Plan  [sha256.Size]byte
	Pair  summed.Pair
	Batch Batch
}

// ReportsLimit bounds a frame of Reports.
const ReportsLimit = sha256.Size + 2*256 + BatchLimit

// Header returns the batch that the reports are for.
func (r *Reports) Header() summed.Header {
	return summed.Header{Query: r.Batch.Query, Epoch: r.Batch.Epoch, Plan: r.Plan, Pair: r.Pair}
}

// AppendFrame appends the reports as a frame.
func (r *Reports) AppendFrame(dst []byte) []byte {
	start := len(dst)
	dst = append(append(dst, make([]byte, lengthSize)...), r.Plan[:]...)
	for _, id := range r.Pair {
		dst = append(append(dst, byte(len(id))), id...)
	}
	dst = r.Batch.appendPayload(dst)
	binary.BigEndian.PutUint32(dst[start:], uint32(len(dst)-start-lengthSize))
	return dst
}

var errShortReports = errors.New("a frame of reports is shorter than its header")

// ParseReports reads a frame's payload, which the result goes on pointing into.
func ParseReports(payload []byte) (r Reports, err error) {
	if len(payload) < len(r.Plan) {
		return Reports{}, errShortReports
	}
	payload = payload[copy(r.Plan[:], payload):]
	for side := range r.Pair {
		if len(payload) == 0 || len(payload) <= int(payload[0]) {
			return Reports{}, errShortReports
		}
		end := 1 + int(payload[0])
		r.Pair[side] = peer.ID(payload[1:end])
		payload = payload[end:]
	}
	r.Batch, err = ParseBatch(payload)
	return r, err
}
