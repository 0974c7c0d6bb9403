package protocol

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
)

type note struct {
	Text string `json:"text"`
}

func signNote(t testing.TB, seed byte, kind Kind, text string) (Signed, crypto.PrivKey) {
	t.Helper()
	key, _, err := crypto.GenerateEd25519Key(bytes.NewReader(bytes.Repeat([]byte{seed}, 32)))
	if err != nil {
		t.Fatal(err)
	}
	signed, err := Sign(key, kind, &note{text})
	if err != nil {
		t.Fatal(err)
	}
	return signed, key
}

func TestOpenReturnsDocumentAndSigner(t *testing.T) {
	signed, key := signNote(t, 1, KindPlan, "hello")
	got, signer, err := Open[note](signed, KindPlan)
	if want, _ := peer.IDFromPrivateKey(key); err != nil || got.Text != "hello" || signer != want {
		t.Fatalf("got %v from %s, %v", got, signer, err)
	}
}

func TestSignatureCoversEveryBit(t *testing.T) {
	signed, _ := signNote(t, 1, KindPlan, "hello")
	for bit := range 8 * len(signed) {
		altered := slices.Clone(signed)
		altered[bit/8] ^= 1 << (bit % 8)
		if _, _, err := Open[note](altered, KindPlan); err == nil {
			t.Errorf("accepted with bit %d flipped", bit)
		}
		if _, _, err := Open[note](signed[:bit/8], KindPlan); err == nil {
			t.Errorf("accepted when cut to %d bytes", bit/8)
		}
	}
}

func TestOpenRefusals(t *testing.T) {
	signed, key := signNote(t, 1, KindPlan, "hello")
	resign := func(version byte, payload string) Signed {
		s := append(slices.Clone(signed[:payloadAt]), payload...)
		s[0] = version
		signature, err := key.Sign(s.covered())
		if err != nil {
			t.Fatal(err)
		}
		copy(s[signatureAt:], signature)
		return s
	}
	otherKind, _ := signNote(t, 1, KindQuery, "hello")
	relabelled := slices.Clone(otherKind)
	relabelled[1] = byte(KindPlan)
	for want, document := range map[string]Signed{
		"expected a plan, got a query": otherKind,
		"wrong signature":              relabelled,
		"upgrade privapprox":           resign(2, `{}`),
		"no valid format version":      resign(0, `{}`),
		`unknown field "more"`:         resign(1, `{"more":1}`),
		"bytes after its end":          resign(1, `{}{}`),
		"bytes long":                   resign(1, `{}`+strings.Repeat(" ", 4096)),
	} {
		if _, _, err := Open[note](document, KindPlan); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestSignRefusals(t *testing.T) {
	_, key := signNote(t, 1, KindPlan, "")
	if _, err := Sign(key, KindPlan, &note{strings.Repeat("x", 4096)}); !errors.Is(err, ErrInvalid) {
		t.Errorf("an oversized plan: got %v, want invalid input", err)
	}
	other, _, err := crypto.GenerateKeyPair(crypto.Secp256k1, 0)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := Sign(other, KindPlan, &note{}); err == nil {
		t.Error("signed with a key that is not Ed25519")
	}
}

func TestDigestCoversSignerKindAndPayload(t *testing.T) {
	base, _ := signNote(t, 1, KindPlan, "a")
	signer, _ := signNote(t, 2, KindPlan, "a")
	kind, _ := signNote(t, 1, KindQuery, "a")
	text, _ := signNote(t, 1, KindPlan, "b")
	for name, other := range map[string]Signed{"signer": signer, "kind": kind, "payload": text} {
		if other.Digest() == base.Digest() {
			t.Errorf("the digest ignores the %s", name)
		}
	}
}

func FuzzOpen(f *testing.F) {
	signed, key := signNote(f, 1, KindPlan, "hello")
	owner, _ := peer.IDFromPrivateKey(key)
	f.Add([]byte(signed))
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, signer, err := Open[note](data, KindPlan); err == nil && signer == owner && !bytes.Equal(data, signed) {
			t.Errorf("accepted %x, which the key never signed", data)
		}
	})
}
