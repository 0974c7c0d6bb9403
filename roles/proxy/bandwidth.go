package proxy

import (
	"context"
	"io"

	"golang.org/x/time/rate"

	"privapprox/protocol"
)

const defaultMaxBandwidth = 10_000_000

// largestRead keeps one gateway from holding up every other client.
const largestRead = 64 << 10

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
	n, err := t.reader.Read(b[:min(len(b), t.limiter.Burst(), largestRead)])
	if waitErr := t.limiter.WaitN(t.ctx, n); waitErr != nil {
		return 0, waitErr
	}
	return n, err
}

// Waste is the bytes of batches in which no share is new. A client may waste
// enough to send everything again a few times, and is then slowed down.
const (
	wastePerSecond = 256 << 10
	wastePerSlot   = 256
	leastWaste     = 1 << 10 // what a small batch counts as
)

func newWasteLimiter(slots uint32) *rate.Limiter {
	return rate.NewLimiter(wastePerSecond, 8*wastePerSecond+wastePerSlot*int(slots))
}
