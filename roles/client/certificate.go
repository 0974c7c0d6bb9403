package client

import (
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/roles/durable"
)

const certificateFile = "certificate"

// certificate is the client's own certificate, as stored in its state folder.
type certificate struct {
	path     string
	renewing sync.Mutex
	current  atomic.Pointer[signedCertificate]
}

type signedCertificate struct {
	*fleet.Certificate
	signed protocol.Signed
}

func openCertificate(dir string, history *fleet.History, self peer.ID) (*certificate, error) {
	c := &certificate{path: filepath.Join(dir, certificateFile)}
	signed, err := durable.ReadSmall(c.path)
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

// renew stores a certificate that differs from the current one by a later
// expiry, and switches to it. One that expires no later is ignored.
func (c *certificate) renew(signed protocol.Signed, history *fleet.History) (renewed bool, err error) {
	next, err := history.OpenCertificate(signed)
	if err != nil {
		return false, err
	}
	c.renewing.Lock()
	defer c.renewing.Unlock()
	current := c.get()
	if next.Client != current.Client || next.Cell != current.Cell || next.FirstSlot != current.FirstSlot || next.Slots != current.Slots {
		return false, errors.New("it is for another client, cell or slots")
	}
	if !next.Expires.After(current.Expires) {
		return false, nil
	}
	if err := durable.Replace(c.path, signed); err != nil {
		return false, err
	}
	c.current.Store(&signedCertificate{next, signed})
	return true, nil
}
