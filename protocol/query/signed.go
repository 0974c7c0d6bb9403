package query

import (
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
)

// ID names a signed query. It is the start of the document's digest, so it
// commits to the analyst, the fleet, the time and every field.
type ID [16]byte

// ParseID reads the form that String writes.
func ParseID(text string) (ID, error) {
	raw, err := hex.DecodeString(text)
	if err != nil || len(raw) != len(ID{}) {
		return ID{}, protocol.Invalidf("%.40q is not a query ID, which has 32 hexadecimal digits", text)
	}
	return ID(raw), nil
}

// String returns 32 hexadecimal digits.
func (id ID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText writes id as String does.
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads what ParseID accepts.
func (id *ID) UnmarshalText(text []byte) error {
	parsed, err := ParseID(string(text))
	if err == nil {
		*id = parsed
	}
	return err
}

// Signed is a checked query with a valid signature. Whether Fleet is the
// caller's, and Analyst is listed in its manifest, is for the caller to decide.
type Signed struct {
	*Query
	ID             ID
	Fleet, Analyst peer.ID
	Created        time.Time // by the analyst's clock
	Raw            protocol.Signed
}

type payload struct {
	Fleet   peer.ID   `json:"fleet"`
	Created time.Time `json:"created"`
	Query   *Query    `json:"query"`
}

// Sign fills in a copy of q with the defaults, checks it and signs it for one fleet.
func Sign(key crypto.PrivKey, fleet peer.ID, q *Query, now time.Time) (*Signed, error) {
	q = q.WithDefaults()
	if err := q.checkNew(); err != nil {
		return nil, err
	}
	if fleet == "" {
		return nil, errors.New("a query must be signed for a fleet, and none was given")
	}
	raw, err := protocol.Sign(key, protocol.KindQuery.For(q.Extended()), &payload{Fleet: fleet, Created: now.UTC(), Query: q})
	if err != nil {
		return nil, err
	}
	return Open(raw)
}

// Open verifies a signed query and checks it. It fills in no defaults: what was
// signed is all that runs. The result keeps raw, which must not change.
func Open(raw protocol.Signed) (*Signed, error) {
	p, analyst, err := protocol.Open[payload](raw, protocol.KindQuery.For(raw.Extended()))
	if err != nil {
		return nil, err
	}
	if p.Query == nil || p.Fleet == "" || p.Created.IsZero() {
		return nil, errors.New("the signed query lacks its fleet, its time or the query itself")
	}
	if err := p.Query.Check(); err != nil {
		return nil, fmt.Errorf("the signed query is not valid: %w", err)
	}
	if p.Query.Extended() != raw.Extended() {
		return nil, errors.New("the query is signed as the wrong kind of document")
	}
	digest := raw.Digest()
	return &Signed{Query: p.Query, ID: ID(digest[:len(ID{})]), Fleet: p.Fleet, Analyst: analyst, Created: p.Created.UTC(), Raw: raw}, nil
}
