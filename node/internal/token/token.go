// Package token encodes the one-line texts that people pass to each other to
// build a fleet: an invite, and the request that answers it.
//
// A token is "privapprox-KIND-VERSION:" and then, in unpadded base64url, a zlib
// stream. Its checksum catches a line that was cut short or mistyped.
package token

import (
	"bytes"
	"compress/zlib"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
)

const (
	version = 1
	// maxSize has room for the largest manifest.
	maxSize = 2 << 20
)

// Invite lets a node join. A client's is a secret: it holds the client's key.
type Invite struct {
	Role        string          `json:"role"`
	Manifest    protocol.Signed `json:"manifest"`
	Key         []byte          `json:"key,omitempty"` // an Ed25519 seed
	Certificate protocol.Signed `json:"certificate,omitempty"`
}

// Request asks the fleet's owner to list its signer in the manifest.
type Request struct {
	Fleet     peer.ID  `json:"fleet"`
	Role      string   `json:"role"`
	Operator  string   `json:"operator,omitempty"`
	Addresses []string `json:"addresses,omitempty"`
}

// Encode returns the invite as one line.
func (i *Invite) Encode() (string, error) {
	payload, err := json.Marshal(i)
	return encode("invite", payload), err
}

// ParseInvite reads an invite. What it holds is not verified yet.
func ParseInvite(text string) (*Invite, error) {
	payload, err := decode("invite", text)
	if err != nil {
		return nil, err
	}
	invite := new(Invite)
	if err := json.Unmarshal(payload, invite); err != nil {
		return nil, protocol.Invalidf("the invite is damaged; ask for a new one")
	}
	return invite, nil
}

// Encode signs the request and returns it as one line.
func (r *Request) Encode(key crypto.PrivKey) (string, error) {
	signed, err := protocol.Sign(key, protocol.KindRequest, r)
	return encode("request", signed), err
}

// ParseRequest verifies a request, and returns it with the node that made it.
func ParseRequest(text string) (*Request, peer.ID, error) {
	signed, err := decode("request", text)
	if err != nil {
		return nil, "", err
	}
	request, signer, err := protocol.Open[Request](signed, protocol.KindRequest)
	if err != nil {
		return nil, "", protocol.Invalidf("%w", err)
	}
	return request, signer, nil
}

func encode(kind string, payload []byte) string {
	var packed bytes.Buffer
	writer := zlib.NewWriter(&packed)
	_, _ = writer.Write(payload) // a bytes.Buffer does not fail
	_ = writer.Close()
	return fmt.Sprintf("privapprox-%s-%d:%s", kind, version, base64.RawURLEncoding.EncodeToString(packed.Bytes()))
}

var (
	shape = regexp.MustCompile(`^privapprox-(invite|request)-(\d{1,6}):(.*)$`)
	// takenBy names the command for each kind.
	takenBy = map[string]string{"invite": "privapprox join", "request": "privapprox fleet add"}
)

// decode never quotes the text, which may be a secret.
func decode(kind, text string) ([]byte, error) {
	// Mail and chat wrap long lines, and people paste quotes along.
	parts := shape.FindStringSubmatch(strings.Trim(strings.Join(strings.Fields(text), ""), "\"'`\ufeff"))
	if parts == nil {
		return nil, protocol.Invalidf("that is no %s: one starts with privapprox-%s-%d:", kind, kind, version)
	}
	if parts[1] != kind {
		return nil, protocol.Invalidf("this command takes the %s, not the %s; give that to %q", kind, parts[1], takenBy[parts[1]])
	}
	number, _ := strconv.Atoi(parts[2]) // shape has checked it
	if err := protocol.CheckVersion("the "+kind, number, version); err != nil {
		return nil, protocol.Invalidf("%w", err)
	}
	var payload []byte
	reader, err := zlib.NewReader(base64.NewDecoder(base64.RawURLEncoding, strings.NewReader(parts[3])))
	if err == nil {
		payload, err = io.ReadAll(io.LimitReader(reader, maxSize+1))
	}
	if err != nil || len(payload) > maxSize {
		return nil, protocol.Invalidf("the %s is cut short or damaged; copy the whole line again", kind)
	}
	return payload, nil
}
