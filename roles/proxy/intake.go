package proxy

import (
	"bufio"
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"privapprox/protocol/fleet"
	"privapprox/protocol/plan"
	"privapprox/protocol/share"
	"privapprox/protocol/summed"
	"privapprox/protocol/wire"
	"privapprox/roles/internal/link"
	"privapprox/roles/internal/queryset"
	"privapprox/roles/proxy/internal/spool"
	"privapprox/roles/proxy/internal/sums"
)

// idleBuffer is what a kept stream holds on to between epochs: enough for one
// device's batch to arrive in one read.
const idleBuffer = 256

// frameBuffers lends a stream the memory for a batch once it begins to arrive.
var frameBuffers = sync.Pool{New: func() any { return new([]byte) }}

var intakeQuota = link.Quota{Streams: 4, PerSecond: 10}

// framing is what tells the stream of shares from the stream of reports.
type framing struct {
	limit int
	parse func([]byte) (wire.Reports, error)
}

// parseShares reads a batch of shares as reports that have no plan and no pair.
func parseShares(frame []byte) (wire.Reports, error) {
	batch, err := wire.ParseBatch(frame)
	return wire.Reports{Batch: batch}, err
}

func (p *Proxy) serveIntake(f framing) func(context.Context, network.Stream) error {
	return func(ctx context.Context, stream network.Stream) error {
		return p.serveShares(ctx, stream, f)
	}
}

// serveShares takes one client's batches for as long as it keeps the stream open.
func (p *Proxy) serveShares(ctx context.Context, stream network.Stream, f framing) error {
	reader := bufio.NewReaderSize(stream, idleBuffer)
	_ = stream.SetReadDeadline(time.Now().Add(link.Timeout))
	frame, err := wire.ReadFrame(reader, wire.SmallLimit, nil)
	if err != nil {
		return err
	}
	certificate, err := p.clients.admit(stream.Conn(), frame)
	if err != nil {
		// An uncertified peer gets one refusal, within the read deadline set above.
		_, err := p.serveBatch(stream, reader, f, nil)
		return err
	}
	_ = stream.SetReadDeadline(time.Time{})
	// Only certified clients draw on the cap, so that strangers cannot use it up.
	capped := bufio.NewReaderSize(throttled{ctx, reader, p.inbound}, idleBuffer)
	for waste := p.clients.wasteOf(certificate); err == nil; {
		var wasted int
		if wasted, err = p.serveBatch(stream, capped, f, certificate); wasted > 0 && err == nil {
			err = waste.WaitN(ctx, max(wasted, leastWaste))
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// serveBatch answers one batch, and returns its size if none of it was stored.
func (p *Proxy) serveBatch(stream network.Stream, reader *bufio.Reader, f framing, certificate *fleet.Certificate) (wasted int, err error) {
	if _, err := reader.Peek(1); err != nil {
		return 0, err
	}
	buffer := frameBuffers.Get().(*[]byte)
	defer frameBuffers.Put(buffer)
	frame, err := wire.ReadFrame(reader, f.limit, *buffer)
	if err != nil {
		return 0, err
	}
	*buffer = frame
	sent, err := f.parse(frame)
	if err != nil {
		return 0, err
	}
	p.batches.Add(1)
	defer p.batches.Add(-1)
	ack := wire.Ack{Verdicts: p.take(&sent, certificate), Digest: p.queries.Digest()}
	p.counters.count(ack, sent.Batch.Len(), len(frame))
	if !slices.Contains(ack.Verdicts, wire.Stored) {
		wasted = len(frame)
	}
	_, err = link.Paced{Stream: stream}.Write(ack.AppendFrame(frame[:0]))
	return wasted, err
}

// take stores a batch, and returns once its verdicts hold on disk.
func (p *Proxy) take(sent *wire.Reports, certificate *fleet.Certificate) []wire.Verdict {
	batch := &sent.Batch
	store, refusal := p.check(sent, certificate)
	if refusal != 0 {
		return []wire.Verdict{refusal}
	}
	if p.draining.Load() {
		return []wire.Verdict{wire.Unavailable}
	}
	verdicts := make([]wire.Verdict, batch.Len())
	for i := range verdicts {
		if slot, _, _ := batch.Entry(i); slot >= certificate.Slots {
			verdicts[i] = wire.NotCertified
		}
	}
	switch err := store(certificate.FirstSlot, verdicts); {
	case errors.Is(err, sums.ErrNoPlace):
		return []wire.Verdict{wire.Unavailable}
	case errors.Is(err, spool.ErrSealed):
		return []wire.Verdict{wire.Late}
	case err != nil:
		p.diskFailed(err, batch.Len()*share.RecordSize(batch.ShareSize))
		return []wire.Verdict{wire.Unavailable}
	}
	return verdicts
}

// check applies the rules that hold for a batch as a whole, and returns how to store it.
func (p *Proxy) check(sent *wire.Reports, certificate *fleet.Certificate) (_ accept, refusal wire.Verdict) {
	batch := &sent.Batch
	history := p.env.Directory.History()
	if certificate == nil || history.Revoked(certificate.Client) {
		return nil, wire.NotCertified
	}
	entry, ok := p.queries.Get(batch.Query)
	if !ok || !slices.ContainsFunc(entry.Acceptable(batch.Epoch), func(r *plan.Signed) bool { return r.Revision == batch.Revision }) {
		return nil, wire.UnknownQuery
	}
	// Epochs are compared before times, since a huge epoch would overflow a time.
	now := p.env.Clock.Now()
	if batch.Epoch > entry.Query.EpochAt(now) {
		return nil, wire.TooEarly
	}
	// Intake opens early by the gap between SendUntil and Seal, so that a client's
	// clock may be as far ahead as it may be behind.
	deadlines := entry.Deadlines(batch.Epoch)
	opensAt := entry.Query.End(batch.Epoch).Add((deadlines.SendFrom - (deadlines.Seal - deadlines.SendUntil)).Std())
	start := entry.Query.Start(batch.Epoch)
	switch {
	case !now.Before(entry.SealAt(batch.Epoch)):
		return nil, wire.Late
	case now.Before(opensAt):
		return nil, wire.TooEarly
	case !certificate.Covers(start) || !history.Serves(p.env.Host.ID(), certificate.Cell, start):
		return nil, wire.NotCertified
	}
	return p.checkKind(entry, sent, certificate.Cell)
}

// checkShares applies the rules that only a local query's shares have.
func (p *Proxy) checkShares(entry queryset.Entry, sent *wire.Reports) (accept, wire.Verdict) {
	switch {
	case sent.Pair != summed.Pair{}:
		return nil, wire.UnknownQuery
	case sent.Batch.ShareSize != entry.ShareSize():
		return nil, wire.WrongSize
	}
	return func(firstSlot uint64, verdicts []wire.Verdict) error {
		sealAt := entry.SealAt(sent.Batch.Epoch)
		err := p.spool.Accept(&sent.Batch, firstSlot, sealAt, verdicts)
		if err == nil {
			p.expectSeal(sealAt)
		}
		return err
	}, 0
}

// expectSeal wakes the sealer for an epoch's first batch, not for every one.
func (p *Proxy) expectSeal(at time.Time) {
	if p.lastSealAt.Swap(at.UnixNano()) != at.UnixNano() {
		p.sealer.Wake()
	}
}
