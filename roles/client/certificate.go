package client

import (
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
)

const certificateFile = "certificate"

// certificate is the client's own certificate, as stored in its state folder.
type certificate struct {
	path    string
	current atomic.Pointer[signedCertificate]
}

type signedCertificate struct {
	*fleet.Certificate
	signed protocol.Signed
}

func openCertificate(dir string, history *fleet.History, self peer.ID) (*certificate, error) {
	c := &certificate{path: filepath.Join(dir, certificateFile)}
	signed, err := os.ReadFile(c.path)
	if err != nil {
		return nil, err
	}
	opened, err := history.OpenCertificate(signed)
	if err == nil && opened.Client != self {
		err = fmt.Errorf("it is for client %s, but this node's key is that of %s", opened.Client, self)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w; ask the fleet's owner for a new invite", c.path, err)
	}
	c.current.Store(&signedCertificate{opened, signed})
	return c, nil
}

func (c *certificate) get() *signedCertificate { return c.current.Load() }
