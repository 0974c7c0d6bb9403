// Package fault has the testnet's misbehaving peers. Each is a real node with
// real keys, whose host is wrapped or borrowed: no role knows of this package.
package fault

import (
	"crypto/rand"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/host"

	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/protocol/summed"
	"privapprox/protocol/wire"
	"privapprox/testnet/internal/tap"
)

// spoilEvery makes a proxy drop or alter a fifth of its shares. Runs are in
// order of random IDs, so every fifth share is a random sample.
const spoilEvery = 5

// Proxy rewrites a real proxy's runs, and the summed reports that it receives.
// Runs stay sorted, so they reach the join.
type Proxy struct {
	Tamper, Drop, Replay, AlterSums bool

	mu       sync.Mutex
	deeds    Deeds
	summed   map[query.ID]*summed.Mechanism
	previous tap.Run // the last one delivered, before it was rewritten
}

// Deeds counts what a Proxy did to reports, and in the runs that the aggregator acknowledged.
type Deeds struct {
	// Shares counts those that clients gave it.
	Shares, Altered, Dropped int64
	// Resent counts runs; Relabelled and Invented count shares, or a summed query's sums.
	Resent, Relabelled, Invented int64
	// Shifted counts sums with a small change, which Moved so many devices in all.
	// Inflated counts those with a gross one.
	Shifted, Moved, Inflated int64
}

// Deeds returns what the proxy has done so far.
func (p *Proxy) Deeds() Deeds {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.deeds
}

// Wrap is for node.Options.WrapHost.
func (p *Proxy) Wrap(h host.Host) host.Host {
	return tap.Reports(p.spoilReport)(tap.Runs(p.deliver)(h))
}

func (p *Proxy) deliver(honest tap.Run, send tap.SendRun) (*wire.RunAck, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(honest.Records) == 0 {
		return send(honest)
	}
	deeds := p.deeds
	run := tap.Run{Header: honest.Header, Records: p.rewrite(honest, &deeds)}
	ack, err := send(run)
	if err != nil || ack.Refusal != "" {
		return ack, err
	}
	for _, again := range []tap.Run{run, p.previous} {
		if p.Replay && len(again.Records) > 0 {
			if _, err := send(again); err == nil {
				deeds.Resent++
			}
		}
	}
	p.deeds = deeds
	p.previous = tap.Run{Header: honest.Header, Records: slices.Clone(honest.Records)}
	return ack, nil
}

// spoil counts a share, may alter it, and reports whether the proxy keeps it.
func (p *Proxy) spoil(share []byte, deeds *Deeds) (keep bool) {
	deeds.Shares++
	if p.Drop && deeds.Shares%spoilEvery == 1 {
		deeds.Dropped++
		return false
	}
	if p.Tamper && deeds.Shares%spoilEvery == 0 {
		// Without the hash, this would flip a local answer's first bits.
		share[0] ^= 0b11
		deeds.Altered++
	}
	return true
}

func (p *Proxy) rewrite(run tap.Run, deeds *Deeds) (records []byte) {
	size := run.Header.RecordSize
	shareAt := share.RecordSize(0)
	records = slices.Clone(run.Records)
	sums := p.summed[run.Header.Query]
	switch {
	case sums == nil:
		kept := records[:0]
		for record := range slices.Chunk(records, size) {
			if p.spoil(record[shareAt:], deeds) {
				kept = append(kept, record...)
			}
		}
		records = kept
	case p.AlterSums:
		alterSums(sums, records, deeds)
	}
	if !p.Replay {
		return records
	}
	if p.previous.Header.RecordSize == size {
		records = append(records, p.previous.Records...)
		deeds.Relabelled += int64(len(p.previous.Records) / size)
	}
	for record := range slices.Chunk(slices.Clone(run.Records), size) {
		_, _ = rand.Read(record[:share.IDSize])
		if sums == nil {
			_, _ = rand.Read(record[shareAt:])
		}
		records = append(records, record...)
		deeds.Invented++
	}
	return share.Sort(records, size)
}
