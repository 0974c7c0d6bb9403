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
	"privapprox/protocol/wire"
	"privapprox/roles/internal/link"
	"privapprox/roles/internal/queryset"
	"privapprox/roles/proxy/internal/spool"
)

// idleBuffer is what a kept stream holds on to between epochs: enough for one
// device's batch to arrive in one read.
const idleBuffer = 256

// frameBuffers lends a stream the memory for a batch once it begins to arrive.
var frameBuffers = sync.Pool{New: func() any { return new([]byte) }}

// serveShares takes one client's batches for as long as it keeps the stream open.
func (p *Proxy) serveShares(ctx context.Context, stream network.Stream) error {
	reader := bufio.NewReaderSize(stream, idleBuffer)
	_ = stream.SetReadDeadline(time.Now().Add(link.Timeout))
	frame, err := wire.ReadFrame(reader, wire.SmallLimit, nil)
	if err != nil {
		return err
	}
	certificate, err := p.clients.admit(stream.Conn(), frame)
	if err != nil {
		// An uncertified peer gets one refusal, within the read deadline set above.
		_, err := p.serveBatch(stream, reader, nil)
		return err
	}
	_ = stream.SetReadDeadline(time.Time{})
	// Only certified clients draw on the cap, so that strangers cannot use it up.
	capped := bufio.NewReaderSize(throttled{ctx, reader, p.inbound}, idleBuffer)
	for waste := p.clients.wasteOf(certificate); err == nil; {
		var wasted int
		if wasted, err = p.serveBatch(stream, capped, certificate); wasted > 0 && err == nil {
			err = waste.WaitN(ctx, max(wasted, leastWaste))
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// serveBatch answers one batch, and returns its size if none of it was stored.
func (p *Proxy) serveBatch(stream network.Stream, reader *bufio.Reader, certificate *fleet.Certificate) (wasted int, err error) {
	if _, err := reader.Peek(1); err != nil {
		return 0, err
	}
	buffer := frameBuffers.Get().(*[]byte)
	defer frameBuffers.Put(buffer)
	frame, err := wire.ReadFrame(reader, wire.BatchLimit, *buffer)
	if err != nil {
		return 0, err
	}
	*buffer = frame
	batch, err := wire.ParseBatch(frame)
	if err != nil {
		return 0, err
	}
	p.batches.Add(1)
	defer p.batches.Add(-1)
	ack := wire.Ack{Verdicts: p.take(&batch, certificate), Digest: p.queries.Digest()}
	p.counters.count(ack, batch.Len(), len(frame))
	if !slices.Contains(ack.Verdicts, wire.Stored) {
		wasted = len(frame)
	}
	_, err = link.Paced{Stream: stream}.Write(ack.AppendFrame(frame[:0]))
	return wasted, err
}

// take stores a batch, and returns once its verdicts hold on disk.
func (p *Proxy) take(batch *wire.Batch, certificate *fleet.Certificate) []wire.Verdict {
	entry, refusal := p.check(batch, certificate)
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
	s, _ := p.storeOf(entry)
	sealAt := entry.SealAt(batch.Epoch)
	switch err := s.Accept(batch, certificate.FirstSlot, sealAt, verdicts); {
	case errors.Is(err, spool.ErrSealed):
		return []wire.Verdict{wire.Late}
	case err != nil:
		p.diskFailed(err, batch.Len()*share.RecordSize(batch.ShareSize))
		return []wire.Verdict{wire.Unavailable}
	}
	p.expectSeal(sealAt)
	return verdicts
}

// check applies the rules that hold for a batch as a whole, and returns its query.
func (p *Proxy) check(batch *wire.Batch, certificate *fleet.Certificate) (entry queryset.Entry, refusal wire.Verdict) {
	history := p.env.Directory.History()
	if certificate == nil || history.Revoked(certificate.Client) {
		return entry, wire.NotCertified
	}
	entry, ok := p.queries.Get(batch.Query)
	if !ok || !slices.ContainsFunc(entry.Acceptable(batch.Epoch), func(r *plan.Signed) bool { return r.Revision == batch.Revision }) {
		return entry, wire.UnknownQuery
	}
	// Epochs are compared before times, since a huge epoch would overflow a time.
	now := p.env.Clock.Now()
	if batch.Epoch > entry.Query.EpochAt(now) {
		return entry, wire.TooEarly
	}
	// Intake opens early by the gap between SendUntil and Seal, so that a client's
	// clock may be as far ahead as it may be behind.
	deadlines := entry.Deadlines(batch.Epoch)
	opensAt := entry.Query.End(batch.Epoch).Add((deadlines.SendFrom - (deadlines.Seal - deadlines.SendUntil)).Std())
	start := entry.Query.Start(batch.Epoch)
	switch {
	case !now.Before(entry.SealAt(batch.Epoch)):
		return entry, wire.Late
	case now.Before(opensAt):
		return entry, wire.TooEarly
	case batch.ShareSize != entry.ShareSize():
		return entry, wire.WrongSize
	case !certificate.Covers(start) || !history.Serves(p.env.Host.ID(), certificate.Cell, start):
		return entry, wire.NotCertified
	}
	return entry, 0
}

// expectSeal wakes the sealer for an epoch's first batch, not for every one.
func (p *Proxy) expectSeal(at time.Time) {
	if p.lastSealAt.Swap(at.UnixNano()) != at.UnixNano() {
		p.sealer.Wake()
	}
}
