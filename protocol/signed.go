package protocol

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
)

// Signed is a document with its signature:
//
//	version  kind  signer's Ed25519 key  signature  payload (JSON)
//	   1      1             32              64           ...
//
// The signature covers signingTag and every byte but itself, so a document of
// one kind or version cannot pass as another.
type Signed []byte

// Kind says what a signed document is.
type Kind byte

// The kinds of signed document.
const (
	KindManifest Kind = 1 + iota
	KindCertificate
	KindQuery
	KindPlan
	KindRequest
	KindCheckpoint
	// These are a query that uses what the first release lacks, and its plans.
	KindExtendedQuery
	KindExtendedPlan
	KindSchema
)

// For returns KindQuery or KindPlan as it is, or else its extended kind.
func (k Kind) For(extended bool) Kind {
	if extended {
		return k - KindQuery + KindExtendedQuery
	}
	return k
}

// Extended reports whether a document says that it is of an extended kind.
func (s Signed) Extended() bool {
	return len(s) > 1 && (Kind(s[1]) == KindExtendedQuery || Kind(s[1]) == KindExtendedPlan)
}

const (
	signedVersion = 1
	signingTag    = "privapprox signed document\x00"
	signatureAt   = 2 + ed25519.PublicKeySize
	payloadAt     = signatureAt + ed25519.SignatureSize
)

var kinds = map[Kind]struct {
	name  string
	limit int // bytes, envelope included
}{
	KindManifest:      {"manifest", 1 << 20},
	KindCertificate:   {"certificate", 1 << 10},
	KindQuery:         {"query", 128 << 10},
	KindExtendedQuery: {"extended query", 128 << 10},
	KindExtendedPlan:  {"extended plan", 4 << 10},
	KindPlan:          {"plan", 4 << 10},
	KindRequest:       {"request", 4 << 10},
	KindCheckpoint:    {"checkpoint", 1 << 10},
	KindSchema:        {"schema", 256 << 10},
}

// String names the kind.
func (k Kind) String() string {
	if kind, ok := kinds[k]; ok {
		return kind.name
	}
	return fmt.Sprintf("document of kind %d", byte(k))
}

// Sign signs a document's JSON form with an Ed25519 key.
func Sign[Document any](key crypto.PrivKey, kind Kind, document *Document) (Signed, error) {
	public, err := key.GetPublic().Raw()
	if err != nil || key.Type() != crypto.Ed25519 {
		return nil, fmt.Errorf("a %s needs an Ed25519 key", kind)
	}
	payload, err := json.Marshal(document)
	if err != nil {
		return nil, fmt.Errorf("encoding the %s: %w", kind, err)
	}
	signed := Signed(bytes.Join([][]byte{{signedVersion, byte(kind)}, public, make([]byte, ed25519.SignatureSize), payload}, nil))
	if limit := kinds[kind].limit; len(signed) > limit {
		return nil, Invalidf("the %s takes %d bytes, over the limit of %d; shorten it", kind, len(signed), limit)
	}
	signature, err := key.Sign(signed.covered())
	if err != nil {
		return nil, fmt.Errorf("signing the %s: %w", kind, err)
	}
	copy(signed[signatureAt:], signature)
	return signed, nil
}

// Open verifies a document and returns it with its signer. Whether that signer
// has the right to sign it is for the caller to decide.
//
// An unknown field is an error: a node must not act on a document of which it
// understands only a part.
func Open[Document any](signed Signed, kind Kind) (*Document, peer.ID, error) {
	if len(signed) < payloadAt || len(signed) > kinds[kind].limit {
		return nil, "", fmt.Errorf("a %s cannot be %d bytes long", kind, len(signed))
	}
	if err := CheckVersion("the "+kind.String(), int(signed[0]), signedVersion); err != nil {
		return nil, "", err
	}
	if got := Kind(signed[1]); got != kind {
		return nil, "", fmt.Errorf("expected a %s, got a %s", kind, got)
	}
	if !ed25519.Verify(ed25519.PublicKey(signed[2:signatureAt]), signed.covered(), signed[signatureAt:payloadAt]) {
		return nil, "", fmt.Errorf("the %s has a wrong signature; it was altered or cut short", kind)
	}
	public, err := crypto.UnmarshalEd25519PublicKey(signed[2:signatureAt])
	if err != nil {
		return nil, "", err
	}
	signer, err := peer.IDFromPublicKey(public)
	if err != nil {
		return nil, "", err
	}
	document := new(Document)
	decoder := json.NewDecoder(bytes.NewReader(signed[payloadAt:]))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(document); err != nil {
		return nil, "", fmt.Errorf("cannot read the %s (a newer privapprox may have written it): %w", kind, err)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return nil, "", fmt.Errorf("the %s has bytes after its end", kind)
	}
	return document, signer, nil
}

// Digest identifies a document by its kind, signer and payload. It is defined
// for what Sign returned or Open accepted.
func (s Signed) Digest() [sha256.Size]byte { return sha256.Sum256(s.covered()) }

func (s Signed) covered() []byte {
	return bytes.Join([][]byte{[]byte(signingTag), s[:signatureAt], s[payloadAt:]}, nil)
}
