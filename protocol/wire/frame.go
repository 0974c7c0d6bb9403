// Package wire defines the messages that nodes exchange, and their limits.
//
// Every message is one frame: a 4-byte big-endian length, then that many bytes.
// Shares travel in fixed binary layouts; everything else is JSON, in which a
// reader ignores fields that it does not know. The version is part of each
// stream's protocol ID. The package is not meant for programs outside.
package wire

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
)

// The libp2p protocol IDs, by what the dialling side sends first.
const (
	// CatchUpProtocol: a CatchUp, answered by a CatchUpReply.
	CatchUpProtocol = "/privapprox/catch-up/1"
	// SharesProtocol: a certificate, then any number of Batches, each answered by an Ack.
	SharesProtocol = "/privapprox/shares/1"
	// ReportsProtocol: a certificate, then any number of Reports, each answered by an Ack.
	ReportsProtocol = "/privapprox/reports/1"
	// PartnerProtocol: an Exchange, answered by an ExchangeReply, and then each proxy's list.
	PartnerProtocol = "/privapprox/partner/1"
	// RunsProtocol: a RunHeader and the run's records, unframed, answered by a RunAck.
	RunsProtocol = "/privapprox/runs/1"
	// AnalystProtocol: a Request, answered by Replies until one is Done.
	AnalystProtocol = "/privapprox/analyst/1"
)

// Topic is the gossipsub topic on which a fleet's Bulletins spread.
func Topic(fleet peer.ID) string { return "/privapprox/bulletins/1/" + fleet.String() }

// Limits on a frame, in bytes.
const (
	// SmallLimit bounds a CatchUp, a certificate, a RunHeader, a RunAck, an Exchange and its reply.
	SmallLimit = 4 << 10
	// BatchLimit bounds a Batch, and an Ack.
	BatchLimit = 256 << 10
	// GossipLimit bounds a gossipsub message, which any connected peer can send.
	GossipLimit = 256 << 10
	// RequestLimit bounds a Request.
	RequestLimit = 4 << 20
	// ReplyLimit bounds a CatchUpReply and a Reply.
	ReplyLimit = 32 << 20
)

const lengthSize = 4

// WriteFrame writes one frame, in one call to w.
func WriteFrame(w io.Writer, payload []byte) error {
	frame := binary.BigEndian.AppendUint32(make([]byte, 0, lengthSize+len(payload)), uint32(len(payload)))
	_, err := w.Write(append(frame, payload...))
	return err
}

// ReadFrame reads one frame of at most limit bytes, reusing buffer. It returns
// io.EOF only if the stream ends between frames.
func ReadFrame(r io.Reader, limit int, buffer []byte) ([]byte, error) {
	buffer = slices.Grow(buffer[:0], lengthSize)[:lengthSize]
	if _, err := io.ReadFull(r, buffer); err != nil {
		return nil, err
	}
	length := binary.BigEndian.Uint32(buffer)
	if uint64(length) > uint64(limit) {
		return nil, fmt.Errorf("a message of %d bytes is over the limit of %d", length, limit)
	}
	// The buffer grows with what arrives, not with what the peer announces.
	for buffer = buffer[:0]; len(buffer) < int(length); {
		have := len(buffer)
		step := min(int(length)-have, max(have, BatchLimit))
		buffer = slices.Grow(buffer, step)[:have+step]
		if _, err := io.ReadFull(r, buffer[have:]); err != nil {
			if err == io.EOF {
				err = io.ErrUnexpectedEOF
			}
			return nil, err
		}
	}
	return buffer, nil
}

// Write sends a JSON message.
func Write[Message any](w io.Writer, message *Message) error {
	payload, err := json.Marshal(message)
	if err != nil {
		return err
	}
	return WriteFrame(w, payload)
}

// Read receives a JSON message of at most limit bytes.
func Read[Message any](r io.Reader, limit int) (*Message, error) {
	payload, err := ReadFrame(r, limit, nil)
	if err != nil {
		return nil, err
	}
	message := new(Message)
	if err := json.Unmarshal(payload, message); err != nil {
		return nil, fmt.Errorf("unreadable message: %w", err)
	}
	return message, nil
}
