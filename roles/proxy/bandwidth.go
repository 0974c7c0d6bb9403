package proxy

import (
	"context"
	"io"

	"golang.org/x/time/rate"

	"privapprox/protocol"
)

const defaultMaxBandwidth = 10_000_000

// newLimiter allows a second's worth of bytes at once. It runs in real time,
// as the network does.
func newLimiter(perSecond protocol.Size) *rate.Limiter {
	return rate.NewLimiter(rate.Limit(perSecond), int(min(perSecond, 1<<30)))
}

// throttled is a reader that waits after each read until the limiter allows
// its bytes. Nothing is dropped: the stream's flow control slows the sender.
type throttled struct {
	ctx     context.Context
	reader  io.Reader
	limiter *rate.Limiter
}

func (t throttled) Read(b []byte) (int, error) {
	// Small reads keep one gateway from holding up every other client.
	n, err := t.reader.Read(b[:min(len(b), t.limiter.Burst(), 64<<10)])
	if waitErr := t.limiter.WaitN(t.ctx, n); waitErr != nil {
		return 0, waitErr
	}
	return n, err
}
