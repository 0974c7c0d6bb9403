package bench

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"privapprox/protocol/share"
	"privapprox/protocol/wire"
)

const proxyGateways = 16

// Proxy times, per share, a proxy's whole epoch: it checks, de-duplicates and
// stores the batches of 16 gateways, then sorts them and delivers the run.
//
// The baseline streams the same frames over the same connections into a file,
// syncs that once, and sends it to the same receiver.
func Proxy(ctx context.Context, o Options) (_ Timing, err error) {
	m, err := newMechanism(o.Buckets)
	if err != nil {
		return Timing{}, err
	}
	// An epoch has about as many bytes for any number of buckets.
	slots := o.pick(20e6, 40e6) / share.RecordSize(share.Size(m)) / proxyGateways
	r, err := newProxyRig(ctx, o, proxyGateways, slots)
	if err != nil {
		return Timing{}, err
	}
	defer func() { err = errors.Join(err, r.close()) }()
	baseline := func() (time.Duration, error) {
		// Of the two turns it comes first, so it makes the batches for both.
		if err := r.nextEpoch(ctx); err != nil {
			return 0, err
		}
		for _, c := range r.callers {
			r.fill(c, slots, slots)
		}
		return timed(func() error { return r.relay(ctx, filepath.Join(o.Dir, "relayed")) })()
	}
	return alternate(ctx, o.pick(5, 7), slots*proxyGateways, func() (time.Duration, error) {
		took, err := timed(func() error {
			if err := r.each(func(c *caller) error { return c.send(c.batches) }); err != nil {
				return err
			}
			return r.deliver(ctx)
		})()
		if err != nil {
			return 0, err
		}
		return took, r.checkRun()
	}, baseline)
}

// relay takes the callers' frames through a file, without looking at them.
func (r *proxyRig) relay(ctx context.Context, path string) (err error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close(), os.Remove(path)) }()
	err = r.openBaseline(ctx, func(stream network.Stream) error { return copyInBatches(file, stream) })
	if err != nil {
		return err
	}
	if err := errors.Join(r.each((*caller).pour), file.Sync()); err != nil {
		return err
	}
	info, err := file.Stat()
	if err != nil {
		return err
	}
	stream, err := r.proxy.Node.Host().NewStream(ctx, r.Aggregator.ID, wire.RunsProtocol)
	if err != nil {
		return err
	}
	defer stream.Close()
	if err := wire.Write(stream, &wire.RunHeader{RecordSize: 1, Records: info.Size()}); err != nil {
		return err
	}
	if err := copyInBatches(stream, io.NewSectionReader(file, 0, info.Size())); err != nil {
		return err
	}
	_, err = wire.Read[wire.RunAck](stream, wire.SmallLimit)
	return err
}

// copyInBatches moves a batch's worth at a time, whatever w and r would prefer.
func copyInBatches(w io.Writer, r io.Reader) error {
	_, err := io.CopyBuffer(struct{ io.Writer }{w}, struct{ io.Reader }{r}, make([]byte, wire.BatchLimit))
	return err
}

// pour writes every frame without waiting, and returns once all have been read.
func (c *caller) pour() error {
	defer c.baseline.Close()
	for _, batch := range c.batches {
		if _, err := c.baseline.Write(batch.frame); err != nil {
			return err
		}
	}
	if err := c.baseline.CloseWrite(); err != nil {
		return err
	}
	_, err := io.Copy(io.Discard, c.baseline)
	return err
}
