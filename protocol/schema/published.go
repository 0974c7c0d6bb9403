package schema

import (
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
)

// Published is a schema that the fleet key has signed.
type Published struct {
	// Time orders schemas: the latest stands. A counter would repeat after a backup is restored.
	Time time.Time `json:"published"`
	Schema
	// Raw is the signed document.
	Raw protocol.Signed `json:"-"`
}

// Sign signs a schema that replaces previous, which may be nil, even if the clock has gone back.
func Sign(key crypto.PrivKey, s *Schema, previous *Published, now time.Time) (*Published, error) {
	if err := s.Check(); err != nil {
		return nil, err
	}
	p := &Published{Time: now.UTC().Truncate(time.Millisecond), Schema: *s}
	if previous != nil && !p.Time.After(previous.Time) {
		p.Time = previous.Time.Add(time.Millisecond)
	}
	var err error
	if p.Raw, err = protocol.Sign(key, protocol.KindSchema, p); err != nil {
		return nil, err
	}
	return p, nil
}

// Open verifies that a fleet's key signed a schema, and checks it.
func Open(signed protocol.Signed, fleet peer.ID) (*Published, error) {
	p, signer, err := protocol.Open[Published](signed, protocol.KindSchema)
	if err != nil {
		return nil, err
	}
	if signer != fleet {
		return nil, errors.New("the schema is not signed by this fleet's key")
	}
	if err := p.Check(); err != nil {
		return nil, fmt.Errorf("the signed schema is not valid: %w", err)
	}
	p.Raw = signed
	return p, nil
}
