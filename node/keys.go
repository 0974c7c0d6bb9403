package node

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/roles/durable"
)

// Keys are Ed25519, in PKCS #8 PEM files of mode 0600.
const (
	nodeKeyFile    = "node.key"
	analystKeyFile = "analyst.key"
	fleetKeyFile   = "fleet.key"
	pemType        = "PRIVATE KEY"
)

// identity is a key with its peer ID.
type identity struct {
	key     crypto.PrivKey
	id      peer.ID
	private ed25519.PrivateKey
}

func newIdentity() (identity, error) {
	_, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return identity{}, err
	}
	return identityOf(private)
}

func identityOf(private ed25519.PrivateKey) (identity, error) {
	key, err := crypto.UnmarshalEd25519PrivateKey(private)
	if err != nil {
		return identity{}, err
	}
	id, err := peer.IDFromPrivateKey(key)
	return identity{key, id, private}, err
}

// write never replaces a file.
func (i identity) write(path string) error {
	der, err := x509.MarshalPKCS8PrivateKey(i.private)
	if err != nil {
		return err
	}
	err = durable.Create(path, pem.EncodeToMemory(&pem.Block{Type: pemType, Bytes: der}))
	if errors.Is(err, fs.ErrExist) {
		return protocol.Invalidf("%s exists, and a key is never overwritten; use another folder", path)
	}
	return err
}

func readIdentity(path string) (identity, error) {
	data, err := durable.ReadSmall(path)
	if err != nil {
		return identity{}, err
	}
	if block, _ := pem.Decode(data); block != nil && block.Type == pemType {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if private, ok := parsed.(ed25519.PrivateKey); ok {
			return identityOf(private)
		}
	}
	return identity{}, fmt.Errorf("%s is not an Ed25519 key in PKCS #8 PEM form; restore it from a backup", path)
}
