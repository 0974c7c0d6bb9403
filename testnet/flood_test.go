package testnet

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"privapprox/protocol/estimate"
	"privapprox/protocol/share"
	"privapprox/protocol/wire"
	"privapprox/testnet/internal/rig"
)

func (f *testFleet) openStream(h host.Host, to peer.AddrInfo, id protocol.ID) network.Stream {
	f.t.Helper()
	f.must(h.Connect(f.ctx, to))
	stream, err := h.NewStream(f.ctx, to.ID, id)
	f.must(err)
	return stream
}

func TestSilentProxyDoesNotStallAClient(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	f.addClient(30)
	f.Proxies[0].Node.Host().SetStreamHandler(wire.SharesProtocol, func(stream network.Stream) {
		_, _ = io.Copy(io.Discard, stream)
		_ = stream.Reset()
	})
	// The client's patience is real time, and follows the plan's deadlines.
	f.submit(sharpQuery + "[budget]\nlatency = '10s'")
	f.run(0)
	expect(t, f.windows(1)[0], estimate.StatusOK, 10, 10, 10)
}

func TestHalfSentRunDoesNotStallTheAggregator(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	f.addClient(30)
	f.submit(sharpQuery)
	slow := hostWithKeyOf(t, f.Proxies[0])
	f.must(f.Proxies[0].Stop())
	f.run(0)
	aggregator := f.Owner.Manifest().Aggregators[0].AddrInfo()
	header := &wire.RunHeader{Query: f.query.ID, Epoch: f.query.Plan.First, RecordSize: share.RecordSize(18), Records: 1000}
	f.must(wire.Write(f.openStream(slow, aggregator, wire.RunsProtocol), header))
	f.run(1)
	for _, window := range f.windows(2) {
		expect(t, window, estimate.StatusDegraded, 10, 10, 10)
	}

	header.Epoch, header.Records = header.Epoch+2, 50_000_000
	huge := f.openStream(slow, aggregator, wire.RunsProtocol)
	f.must(errors.Join(wire.Write(huge, header), huge.SetReadDeadline(time.Now().Add(20*time.Second))))
	if _, err := huge.Read(make([]byte, 1)); !errors.Is(err, network.ErrReset) {
		t.Errorf("a run of more shares than there are slots got %v", err)
	}
}

func TestFloodingClientDoesNotStallTheOthers(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{Operators: rig.Operators(2)})
	f.addClient(30)
	member := f.addClient(1)
	flooder := hostWithKeyOf(t, member)
	certificate, err := os.ReadFile(filepath.Join(member.Dir, "certificate"))
	f.must(errors.Join(err, member.Stop()))
	f.submit(sharpQuery)
	proxy := f.Owner.Manifest().Proxies[0].AddrInfo()

	junk := wire.Batch{Header: share.Header{Query: f.query.ID, Epoch: f.query.Plan.First, Revision: 1}, ShareSize: 1}
	for !junk.Full() {
		junk.Add(0, make([]byte, share.IDSize), []byte{0})
	}
	frame := junk.AppendFrame(nil)
	exchange := func(stream network.Stream) error {
		_, err := stream.Write(frame)
		if err == nil {
			_, err = wire.ReadFrame(stream, wire.BatchLimit, nil)
		}
		return err
	}
	ctx, stop := context.WithCancel(f.ctx)
	var flood sync.WaitGroup
	served, began := 0, time.Now()
	for range 8 {
		stream := f.openStream(flooder, proxy, wire.SharesProtocol)
		context.AfterFunc(ctx, func() { _ = stream.Reset() })
		if wire.WriteFrame(stream, certificate) == nil && exchange(stream) == nil {
			served++
			flood.Go(func() {
				for i := 0; i < 1000 && exchange(stream) == nil; {
					i++
				}
			})
		}
	}
	f.run(0)
	expect(t, f.windows(1)[0], estimate.StatusOK, 10, 10, 10)
	received, took := f.Proxies[0].Node.Proxy.Status().BytesReceived, time.Since(began)
	stop()
	flood.Wait()
	// The burst, the rate over however long this took, and a batch ahead on each stream.
	if most := 2<<20 + took.Seconds()*(256<<10) + 5*wire.BatchLimit; served != 4 || float64(received) > most {
		t.Errorf("the flooder got %d streams and %d bytes through, want 4 and at most %.0f", served, received, most)
	}

	refusals := 0
	for range 150 {
		stream, err := flooder.NewStream(f.ctx, proxy.ID, wire.CatchUpProtocol)
		if err == nil && wire.Write(stream, &wire.CatchUp{Certificate: certificate}) == nil {
			_, err = wire.Read[wire.CatchUpReply](stream, wire.ReplyLimit)
			_ = stream.Close()
		}
		if err != nil && strings.Contains(err.Error(), "reset") {
			refusals++
		}
	}
	if refusals < 40 { // 100 pass, and a failed write goes uncounted
		t.Errorf("%d of 150 catch-ups at one instant were refused", refusals)
	}
}
