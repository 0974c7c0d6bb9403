package bench

import (
	"context"
	"errors"
	"io"

	"github.com/libp2p/go-libp2p/core/network"
)

const intakeConnections = 1000

// Intake times, per share, a proxy that takes one share per round trip on each
// of 1,000 connections, and acknowledges it once it is on disk. The baseline
// echoes the same frames on the same connections.
func Intake(ctx context.Context, o Options) (_ Timing, err error) {
	turns := o.pick(5, 7)
	trips := o.pick(6, 15)
	// A first round trip, which is not timed, opens the epoch's files.
	slots := 1 + turns*trips
	r, err := newProxyRig(ctx, o, intakeConnections, slots)
	if err != nil {
		return Timing{}, err
	}
	defer func() { err = errors.Join(err, r.close()) }()
	if err := r.nextEpoch(ctx); err != nil {
		return Timing{}, err
	}
	for _, c := range r.callers {
		r.fill(c, slots, 1)
	}
	size := len(r.callers[0].batches[0].frame)
	if err := r.openBaseline(ctx, func(stream network.Stream) error { return echoFrames(stream, size) }); err != nil {
		return Timing{}, err
	}
	send := func(n int) error {
		return r.each(func(c *caller) error {
			batches := c.batches[:n]
			c.batches = c.batches[n:]
			return c.send(batches)
		})
	}
	echo := func(n int) error { return r.each(func(c *caller) error { return c.echo(c.batches[:n]) }) }
	if err := errors.Join(echo(1), send(1)); err != nil {
		return Timing{}, err
	}
	timing, err := alternate(ctx, turns, trips*intakeConnections,
		timed(func() error { return send(trips) }), timed(func() error { return echo(trips) }))
	if err != nil {
		return Timing{}, err
	}
	if err := r.deliver(ctx); err != nil {
		return Timing{}, err
	}
	return timing, r.checkRun()
}

func echoFrames(stream network.Stream, size int) error {
	for frame := make([]byte, size); ; {
		if _, err := io.ReadFull(stream, frame); err != nil {
			return err
		}
		if _, err := stream.Write(frame); err != nil {
			return err
		}
	}
}

func (c *caller) echo(batches []framedBatch) error {
	reply := make([]byte, len(batches[0].frame))
	for _, batch := range batches {
		if _, err := c.baseline.Write(batch.frame); err != nil {
			return err
		}
		if _, err := io.ReadFull(c.baseline, reply); err != nil {
			return err
		}
	}
	return nil
}
