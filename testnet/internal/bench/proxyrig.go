package bench

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"

	"privapprox/node"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/protocol/wire"
	"privapprox/testnet/internal/rig"
)

// proxyRig is one real proxy with a running query. Its runs go to the
// aggregator's host, which only reads them into memory.
type proxyRig struct {
	*rig.Rig
	proxy     *rig.Member
	query     *wire.QueryStatus
	shareSize int
	random    *mechanism.Random
	callers   []*caller

	epoch query.Epoch
	// made counts this epoch's shares, and sum adds up their checksums.
	made int
	sum  uint64

	mu       sync.Mutex
	received []byte // the last run
}

// newProxyRig connects callers that have so many slots each.
func newProxyRig(ctx context.Context, o Options, callers, slots int) (*proxyRig, error) {
	m, err := newMechanism(o.Buckets)
	if err != nil {
		return nil, err
	}
	fleet, err := rig.New(rig.Options{
		Dir: filepath.Join(o.Dir, "fleet"), Start: start, Operators: rig.Operators(shares), Shares: shares,
		Prepare: func(m *rig.Member) {
			m.Options.Configure = func(c *node.Config) {
				c.Proxy.MaxBandwidth = 1 << 40
				c.Proxy.MaxDisk = 1 << 40
				c.MaxConnections = callers + 100
			}
		},
	})
	if err != nil {
		return nil, err
	}
	r := &proxyRig{Rig: fleet, proxy: fleet.Proxies[0], shareSize: share.Size(m), random: mechanism.NewRandom()}
	r.Aggregator.Node.Host().SetStreamHandler(wire.RunsProtocol, serving(r.receiveRun))
	if r.query, err = r.Submit(ctx, newQuery(o.Buckets)); err == nil {
		r.epoch = r.query.Plan.First - 1
		err = errors.Join(r.Proxies[1].Stop(), r.connect(ctx, callers, slots))
	}
	if err != nil {
		return nil, errors.Join(err, r.close())
	}
	return r, nil
}

func (r *proxyRig) close() error {
	// The proxy hangs up first, so that no caller's port is left waiting.
	return errors.Join(r.Close(), inParallel(len(r.callers), func(i int) error { return r.callers[i].close() }))
}

// serving makes a stream handler. Its errors reach the other side as a reset.
func serving(serve func(network.Stream) error) network.StreamHandler {
	return func(stream network.Stream) {
		if serve(stream) != nil {
			_ = stream.Reset()
			return
		}
		_ = stream.Close()
	}
}

func (r *proxyRig) receiveRun(stream network.Stream) error {
	header, err := wire.Read[wire.RunHeader](stream, wire.SmallLimit)
	if err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	size := int(header.Records) * header.RecordSize
	r.received = slices.Grow(r.received[:0], size)[:size]
	if _, err := io.ReadFull(stream, r.received); err != nil {
		return err
	}
	return wire.Write(stream, &wire.RunAck{Next: header.Epoch + 1})
}

// nextEpoch moves the clock to when the next epoch's shares are sent.
func (r *proxyRig) nextEpoch(ctx context.Context) error {
	r.epoch++
	r.made = 0
	r.sum = 0
	return r.Clock.Jump(ctx, r.query.Query.End(r.epoch).Add(r.query.Plan.Deadlines.SendFrom.Std()))
}

// fill gives a caller this epoch's batches for its first slots, with at most
// perBatch shares each. To a proxy, real IDs and shares are random bytes too.
func (r *proxyRig) fill(c *caller, slots, perBatch int) {
	batch := wire.Batch{Header: share.Header{Query: r.query.ID, Epoch: r.epoch, Revision: r.query.Plan.Revision}, ShareSize: r.shareSize}
	entry := make([]byte, share.IDSize+r.shareSize)
	id := entry[:share.IDSize]
	piece := entry[share.IDSize:]
	c.batches = c.batches[:0]
	for slot := range slots {
		r.random.Read(entry)
		r.made++
		r.sum += shareChecksum(id, piece)
		batch.Add(uint32(slot), id, piece)
		if batch.Full() || batch.Len() == perBatch || slot == slots-1 {
			c.batches = append(c.batches, framedBatch{batch.AppendFrame(nil), batch.Len()})
			batch.Reset()
		}
	}
}

// shareChecksum ties both ends of a share to its ID.
func shareChecksum(id, piece []byte) uint64 {
	word := binary.LittleEndian.Uint64
	return word(id) * (word(piece) ^ word(piece[len(piece)-8:]) | 1)
}

// deliver returns when the proxy has sealed the epoch and delivered its run.
func (r *proxyRig) deliver(ctx context.Context) error {
	return r.Clock.Jump(ctx, r.query.Query.End(r.epoch).Add(r.query.Plan.Deadlines.Seal.Std()))
}

// checkRun fails unless the last run is the epoch's shares, in order.
func (r *proxyRig) checkRun() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	size := share.RecordSize(r.shareSize)
	if len(r.received) != r.made*size {
		return fmt.Errorf("the proxy delivered %d of %d shares: %+v", len(r.received)/size, r.made, r.proxy.Node.Proxy.Status())
	}
	var sum uint64
	var last []byte
	for record := range slices.Chunk(r.received, size) {
		id := record[:share.IDSize]
		if string(id) <= string(last) {
			return errors.New("the proxy delivered a run that is out of order")
		}
		sum += shareChecksum(id, record[size-r.shareSize:])
		last = id
	}
	if sum != r.sum {
		return errors.New("the proxy delivered other shares than it was sent")
	}
	return nil
}
