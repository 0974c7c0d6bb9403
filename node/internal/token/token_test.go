package token

import (
	"bytes"
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
)

var (
	key, _, _ = crypto.GenerateEd25519Key(bytes.NewReader(make([]byte, 32)))
	signer, _ = peer.IDFromPrivateKey(key)
	invite    = &Invite{Role: "client", Manifest: []byte("manifest"), Key: []byte("secret"), Certificate: []byte("certificate")}
	request   = &Request{Fleet: signer, Role: "proxy", Operator: "a", Addresses: []string{"/ip4/127.0.0.1/tcp/4100"}}
)

func lines(t testing.TB) (inviteLine, requestLine string) {
	t.Helper()
	inviteLine, first := invite.Encode()
	requestLine, second := request.Encode(key)
	if err := errors.Join(first, second); err != nil {
		t.Fatal(err)
	}
	return inviteLine, requestLine
}

func TestTokensSurvivePasting(t *testing.T) {
	line, requestLine := lines(t)
	for _, text := range []string{line, "\ufeff" + line + "\r\n", ` "` + line + `" `, line[:40] + "\n  " + line[40:]} {
		if got, err := ParseInvite(text); err != nil || !reflect.DeepEqual(got, invite) {
			t.Errorf("%q: %+v, %v", text, got, err)
		}
	}
	if got, from, err := ParseRequest(requestLine); err != nil || from != signer || !reflect.DeepEqual(got, request) {
		t.Errorf("got %+v from %s, %v", got, from, err)
	}
}

func TestADamagedInviteIsRefusedAndNeverQuoted(t *testing.T) {
	line, _ := lines(t)
	for at := range len(line) {
		if _, err := ParseInvite(line[:at]); !errors.Is(err, protocol.ErrInvalid) || strings.Contains(err.Error(), line[20:28]) {
			t.Errorf("cut to %d characters: %v", at, err)
		}
		// A typo in padding bits changes nothing, and may pass.
		if got, err := ParseInvite(line[:at] + "A" + line[at+1:]); err == nil && !reflect.DeepEqual(got, invite) {
			t.Errorf("a typo at %d gave %+v", at, got)
		}
	}
}

func TestTokenRefusals(t *testing.T) {
	line, requestLine := lines(t)
	for text, want := range map[string]string{
		requestLine:                               "privapprox fleet add",
		strings.Replace(line, "-1:", "-2:", 1):    "upgrade",
		encode("invite", make([]byte, maxSize+1)): "cut short or damaged",
		encode("invite", []byte("[]")):            "ask for a new one",
	} {
		if _, err := ParseInvite(text); !errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	signed, _ := decode("request", requestLine)
	altered := encode("request", bytes.Replace(signed, []byte("4100"), []byte("4101"), 1))
	if _, _, err := ParseRequest(altered); !errors.Is(err, protocol.ErrInvalid) {
		t.Errorf("an altered request: %v", err)
	}
}

// The fuzzer cannot match a checksum, so its text is also tried as a payload.
func FuzzTokens(f *testing.F) {
	inviteLine, requestLine := lines(f)
	f.Add(inviteLine)
	f.Add(requestLine)
	f.Add(`{"role":"client","key":"AQ=="}`)
	f.Fuzz(func(t *testing.T, text string) {
		for _, line := range []string{text, encode("invite", []byte(text)), encode("request", []byte(text))} {
			_, asInvite := ParseInvite(line)
			_, _, asRequest := ParseRequest(line)
			for _, err := range []error{asInvite, asRequest} {
				if err != nil && !errors.Is(err, protocol.ErrInvalid) {
					t.Errorf("%v is not marked as invalid input", err)
				}
			}
		}
	})
}
