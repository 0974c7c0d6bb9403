// Package plan says how a query is answered: the mechanism, the sampling rates
// and the deadlines, in numbered revisions that the aggregator signs.
//
// Nobody need trust the aggregator to stay within the analyst's budget: Open
// computes ε from a plan's own probabilities and compares it with the signed query.
// Programs outside may use this package.
package plan

import (
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
)

// Plan is one revision of how a query is answered. A stop is a revision that
// lowers Until, even to First or From or below.
type Plan struct {
	Query     query.ID         `json:"query"`
	Revision  uint32           `json:"revision"`        // from 1
	First     query.Epoch      `json:"first"`           // the query's first epoch
	From      query.Epoch      `json:"from"`            // this revision's first epoch
	Until     query.Epoch      `json:"until,omitempty"` // the first epoch not answered; 0: until stopped
	Mechanism mechanism.Params `json:"mechanism"`
	S         []mechanism.Prob `json:"s"` // sampling rate, per stratum
	Deadlines Deadlines        `json:"deadlines"`
	Grid      int              `json:"grid,omitempty"` // the points over the query's range, the same in every revision
}

// Deadlines are offsets from an epoch's end, in ascending order.
type Deadlines struct {
	Evaluate  protocol.Duration `json:"evaluate"`   // devices run the SQL
	SendFrom  protocol.Duration `json:"send_from"`  // clients send at a random time from here
	SendUntil protocol.Duration `json:"send_until"` // to here
	Seal      protocol.Duration `json:"seal"`       // proxies take no more shares
	// Only a summed query has these. A pair's proxies stop waiting for each other
	// at Exchange, and send the aggregator their sums at Release.
	Exchange protocol.Duration `json:"exchange,omitempty"`
	Release  protocol.Duration `json:"release,omitempty"`
}

// Due is when proxies send the aggregator their runs.
func (d Deadlines) Due() protocol.Duration { return max(d.Seal, d.Release) }

// Signed is a plan with a valid signature that keeps to its query. Whether
// Aggregator is listed in the manifest is for the caller to decide.
type Signed struct {
	*Plan
	Aggregator peer.ID
	Raw        protocol.Signed
	Scheme     scheme.Scheme
	Randomizer *mechanism.Mechanism // the Scheme's, if that is local
}

// Sign checks p against its query and signs a copy of it.
func Sign(key crypto.PrivKey, q *query.Signed, p *Plan) (*Signed, error) {
	if _, err := p.check(q); err != nil {
		return nil, err
	}
	raw, err := protocol.Sign(key, protocol.KindPlan.For(q.Extended()), p)
	if err != nil {
		return nil, err
	}
	return Open(raw, q)
}

// Open verifies a signed plan and checks it against its query. The result keeps
// raw, which must not change.
func Open(raw protocol.Signed, q *query.Signed) (*Signed, error) {
	p, aggregator, err := protocol.Open[Plan](raw, protocol.KindPlan.For(q.Extended()))
	if err != nil {
		return nil, err
	}
	s, err := p.check(q)
	if err != nil {
		return nil, err
	}
	return &Signed{Plan: p, Aggregator: aggregator, Raw: raw, Scheme: s, Randomizer: scheme.RandomizerOf(s)}, nil
}

// QueryOf verifies a plan's signature and returns the query to Open it with.
func QueryOf(raw protocol.Signed) (query.ID, error) {
	p, _, err := protocol.Open[Plan](raw, protocol.KindPlan.For(raw.Extended()))
	if err != nil {
		return query.ID{}, err
	}
	return p.Query, nil
}
