package tap

import (
	"bytes"
	"context"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"

	"privapprox/protocol/wire"
)

// Run is a sealed run on its way to the aggregator.
type Run struct {
	Header wire.RunHeader
	// Records may be changed freely: the header's count is set from them.
	Records []byte
}

// SendRun delivers a run to the aggregator.
type SendRun func(Run) (*wire.RunAck, error)

// Runs returns a wrapper for a proxy's host. deliver gets each run in place of
// the aggregator, sends what it likes, and returns the reply that the proxy sees.
func Runs(deliver func(Run, SendRun) (*wire.RunAck, error)) func(host.Host) host.Host {
	return func(h host.Host) host.Host {
		return Outgoing(wire.RunsProtocol, func(stream network.Stream) network.Stream {
			return &runStream{Stream: stream, host: h, deliver: deliver}
		})(h)
	}
}

type runStream struct {
	network.Stream
	host           host.Host
	deliver        func(Run, SendRun) (*wire.RunAck, error)
	written, reply bytes.Buffer
	used           bool // the stream has carried a run, so another needs its own
}

func (s *runStream) Write(p []byte) (int, error) { return s.written.Write(p) }

// Read relies on a proxy writing its whole run before it reads.
func (s *runStream) Read(p []byte) (int, error) {
	if s.written.Len() > 0 {
		header, err := wire.Read[wire.RunHeader](&s.written, wire.SmallLimit)
		if err != nil {
			return 0, err
		}
		ack, err := s.deliver(Run{*header, s.written.Next(s.written.Len())}, s.send)
		if err != nil {
			return 0, err
		}
		if err := wire.Write(&s.reply, ack); err != nil {
			return 0, err
		}
	}
	return s.reply.Read(p)
}

const runPatience = time.Minute

func (s *runStream) send(run Run) (_ *wire.RunAck, err error) {
	stream := s.Stream
	if s.used {
		if stream, err = s.host.NewStream(context.Background(), s.Conn().RemotePeer(), wire.RunsProtocol); err != nil {
			return nil, err
		}
		defer stream.Close()
	}
	s.used = true
	_ = stream.SetDeadline(time.Now().Add(runPatience))
	run.Header.Records = int64(len(run.Records) / max(run.Header.RecordSize, 1))
	if err := wire.Write(stream, &run.Header); err != nil {
		return nil, err
	}
	if _, err := io.Copy(stream, bytes.NewReader(run.Records)); err != nil {
		return nil, err
	}
	return wire.Read[wire.RunAck](stream, wire.SmallLimit)
}
