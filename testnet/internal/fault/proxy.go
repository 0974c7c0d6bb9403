// Package fault has the testnet's misbehaving peers. Each is a real node with
// real keys, whose host is wrapped or borrowed: no role knows of this package.
package fault

import (
	"crypto/rand"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/host"

	"privapprox/protocol/share"
	"privapprox/protocol/wire"
	"privapprox/testnet/internal/tap"
)

// spoilEvery makes a proxy drop or alter a fifth of its shares. Runs are in
// order of random IDs, so every fifth share is a random sample.
const spoilEvery = 5

// Proxy rewrites a real proxy's runs. They stay sorted, so they reach the join.
type Proxy struct {
	Tamper, Drop, Replay bool

	mu       sync.Mutex
	deeds    Deeds
	previous tap.Run // the last one delivered, before it was rewritten
}

// Deeds counts what a Proxy did in the runs that the aggregator acknowledged.
type Deeds struct {
	// Shares counts those that clients gave it.
	Shares, Altered, Dropped int64
	// Resent counts runs; Relabelled and Invented count shares.
	Resent, Relabelled, Invented int64
}

// Deeds returns what the proxy has done so far.
func (p *Proxy) Deeds() Deeds {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.deeds
}

// Wrap is for node.Options.WrapHost.
func (p *Proxy) Wrap(h host.Host) host.Host { return tap.Runs(p.deliver)(h) }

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

func (p *Proxy) rewrite(run tap.Run, deeds *Deeds) (records []byte) {
	size := run.Header.RecordSize
	shareAt := share.RecordSize(0)
	for record := range slices.Chunk(run.Records, size) {
		deeds.Shares++
		if p.Drop && deeds.Shares%spoilEvery == 1 {
			deeds.Dropped++
			continue
		}
		records = append(records, record...)
		if p.Tamper && deeds.Shares%spoilEvery == 0 {
			// Without the hash, this would flip the answer's first bits.
			records[len(records)-size+shareAt] ^= 0b11
			deeds.Altered++
		}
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
		_, _ = rand.Read(record[shareAt:])
		records = append(records, record...)
		deeds.Invented++
	}
	return share.Sort(records, size)
}
