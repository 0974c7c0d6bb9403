package tap

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"privapprox/protocol/wire"
)

// Reports returns a wrapper for a proxy's host. keep sees each share of a summed
// report before the proxy does, and may change it. One that it does not keep is
// acknowledged as stored, and never reaches the proxy.
func Reports(keep func(share []byte) bool) func(host.Host) host.Host {
	return func(h host.Host) host.Host { return reportsHost{h, keep} }
}

type reportsHost struct {
	host.Host
	keep func([]byte) bool
}

func (h reportsHost) SetStreamHandler(id protocol.ID, handle network.StreamHandler) {
	if id != wire.ReportsProtocol {
		h.Host.SetStreamHandler(id, handle)
		return
	}
	h.Host.SetStreamHandler(id, func(stream network.Stream) { handle(&reportStream{Stream: stream, keep: h.keep}) })
}

// reportStream relies on a proxy writing each ack whole, before it reads on.
type reportStream struct {
	network.Stream
	keep      func([]byte) bool
	certified bool // the first frame, which has no reports, has passed
	unread    bytes.Buffer
	kept      []bool // for each share of the last frame
}

func (s *reportStream) Read(p []byte) (int, error) {
	for s.unread.Len() == 0 {
		if err := s.nextFrame(); err != nil {
			return 0, err
		}
	}
	return s.unread.Read(p)
}

func (s *reportStream) nextFrame() error {
	frame, err := wire.ReadFrame(s.Stream, wire.ReportsLimit, nil)
	if err != nil {
		return err
	}
	if !s.certified {
		s.certified = true
		return wire.WriteFrame(&s.unread, frame)
	}
	reports, err := wire.ParseReports(frame)
	if err != nil {
		return err
	}
	sent := reports.Batch
	reports.Batch = wire.Batch{Header: sent.Header, ShareSize: sent.ShareSize}
	s.kept = make([]bool, sent.Len())
	for i := range s.kept {
		slot, id, share := sent.Entry(i)
		if s.kept[i] = s.keep(share); s.kept[i] {
			reports.Batch.Add(slot, id, share)
		}
	}
	if reports.Batch.Len() == 0 {
		return s.acknowledge(wire.Ack{})
	}
	_, err = s.unread.Write(reports.AppendFrame(nil))
	return err
}

func (s *reportStream) Write(frame []byte) (int, error) {
	if !slices.Contains(s.kept, false) {
		return s.Stream.Write(frame)
	}
	payload := frame[binary.Size(uint32(0)):]
	ack, err := wire.ParseAck(payload, len(payload)-binary.Size(uint64(0)))
	if err != nil {
		return 0, err
	}
	return len(frame), s.acknowledge(ack)
}

// acknowledge sends the proxy's verdicts on the shares that it saw, and Stored for the others.
func (s *reportStream) acknowledge(seen wire.Ack) error {
	ack := wire.Ack{Digest: seen.Digest}
	next := 0
	for _, kept := range s.kept {
		verdict := wire.Stored
		if kept {
			verdict = seen.Verdict(next)
			next++
		}
		ack.Verdicts = append(ack.Verdicts, verdict)
	}
	_, err := s.Stream.Write(ack.AppendFrame(nil))
	return err
}
