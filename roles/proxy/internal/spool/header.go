package spool

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/protocol/share"
)

// Key names one query's epoch.
type Key struct {
	Query query.ID
	Epoch query.Epoch
}

// header starts a slots file and a run file, so that either can be sealed and
// delivered when nothing else is known of its query.
//
//	"PAXP"  version  query  epoch  record size  seal time (ms)  records  CRC-32
//	  4        4      16      8         4             8            8       4
type header struct {
	Key
	recordSize int
	sealAt     time.Time
	records    int64
}

const (
	magic         = "PAXP"
	formatVersion = 1
	headerSize    = 56
)

var errDamaged = errors.New("the file is damaged")

func (h header) bytes() []byte {
	b := binary.BigEndian.AppendUint32(append(make([]byte, 0, headerSize), magic...), formatVersion)
	b = binary.BigEndian.AppendUint64(append(b, h.Query[:]...), uint64(h.Epoch))
	b = binary.BigEndian.AppendUint32(b, uint32(h.recordSize))
	b = binary.BigEndian.AppendUint64(b, uint64(h.sealAt.UnixMilli()))
	b = binary.BigEndian.AppendUint64(b, uint64(h.records))
	return binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
}

func readHeader(r io.Reader) (header, error) {
	b := make([]byte, headerSize)
	if _, err := io.ReadFull(r, b); err != nil || string(b[:4]) != magic {
		return header{}, fmt.Errorf("%w: it has no header", errDamaged)
	}
	// Every version starts with these 56 bytes and their checksum, so damage to
	// the version is not taken for a newer format, which would stop the proxy.
	if binary.BigEndian.Uint32(b[52:]) != crc32.ChecksumIEEE(b[:52]) {
		return header{}, fmt.Errorf("%w: its header fails its checksum", errDamaged)
	}
	if err := protocol.CheckVersion("the file", int(binary.BigEndian.Uint32(b[4:])), formatVersion); err != nil {
		return header{}, err
	}
	h := header{
		Key:        Key{query.ID(b[8:24]), query.Epoch(binary.BigEndian.Uint64(b[24:]))},
		recordSize: int(binary.BigEndian.Uint32(b[32:])),
		sealAt:     time.UnixMilli(int64(binary.BigEndian.Uint64(b[36:]))),
		records:    int64(binary.BigEndian.Uint64(b[44:])),
	}
	if h.recordSize < share.RecordSize(0) || h.records < 0 || h.records > math.MaxInt64/2/int64(h.recordSize) {
		return header{}, fmt.Errorf("%w: its header gives impossible sizes", errDamaged)
	}
	return h, nil
}
