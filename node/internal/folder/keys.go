package folder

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

const pemType = "PRIVATE KEY"

// Identity is an Ed25519 key with its peer ID. It is stored as PKCS #8 PEM, with mode 0600.
type Identity struct {
	Key     crypto.PrivKey
	ID      peer.ID
	Private ed25519.PrivateKey
}

// NewIdentity makes a random key.
func NewIdentity() (Identity, error) {
	_, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return Identity{}, err
	}
	return IdentityOf(private)
}

// IdentityOf derives the peer ID of a key.
func IdentityOf(private ed25519.PrivateKey) (Identity, error) {
	key, err := crypto.UnmarshalEd25519PrivateKey(private)
	if err != nil {
		return Identity{}, err
	}
	id, err := peer.IDFromPrivateKey(key)
	return Identity{key, id, private}, err
}

// Write stores the key, and never replaces a file.
func (i Identity) Write(path string) error {
	der, err := x509.MarshalPKCS8PrivateKey(i.Private)
	if err != nil {
		return err
	}
	err = durable.Create(path, pem.EncodeToMemory(&pem.Block{Type: pemType, Bytes: der}))
	if errors.Is(err, fs.ErrExist) {
		return protocol.Invalidf("%s exists, and a key is never overwritten; use another folder", path)
	}
	return err
}

// ReadIdentity reads a key file.
func ReadIdentity(path string) (Identity, error) {
	data, err := durable.ReadSmall(path)
	if err != nil {
		return Identity{}, err
	}
	if block, _ := pem.Decode(data); block != nil && block.Type == pemType {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if private, ok := parsed.(ed25519.PrivateKey); ok {
			return IdentityOf(private)
		}
	}
	return Identity{}, fmt.Errorf("%s is not an Ed25519 key in PKCS #8 PEM form; restore it from a backup", path)
}

// KeyFile names the file of the key that a role acts with.
func (r Role) KeyFile() string {
	if r == Analyst {
		return AnalystKeyFile
	}
	return NodeKeyFile
}
