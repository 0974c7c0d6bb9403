package fleet

import (
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
)

const (
	// MaxSlots bounds the devices of one client.
	MaxSlots = 1 << 20
	// maxFleetSlots bounds a proxy's bitmap of used slots to 512 MiB.
	maxFleetSlots = 1 << 32
)

// Certificate lets one client answer for a number of devices. A renewal is the
// same certificate with a later expiry.
type Certificate struct {
	Client peer.ID `json:"client"`
	Cell   string  `json:"cell"`
	// FirstSlot places the client's slots in a numbering of the whole fleet.
	// A proxy marks used slots by that number, so its records name no client
	// and their layout does not depend on who came first.
	FirstSlot uint64    `json:"first_slot"`
	Slots     uint32    `json:"slots"`
	ValidFrom time.Time `json:"valid_from"`
	Expires   time.Time `json:"expires"`
	// Renewals counts how often the certificate has been renewed.
	Renewals uint32 `json:"renewals,omitempty"`
}

// SignCertificate checks a certificate and signs it with the fleet key.
func SignCertificate(fleetKey crypto.PrivKey, c *Certificate) (protocol.Signed, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	return protocol.Sign(fleetKey, protocol.KindCertificate, c)
}

// OpenCertificate verifies that a certificate is of this fleet and has not
// been revoked. Expiry is judged per epoch, by Covers.
func (h *History) OpenCertificate(signed protocol.Signed) (*Certificate, error) {
	c, signer, err := protocol.Open[Certificate](signed, protocol.KindCertificate)
	switch {
	case err != nil:
		return nil, err
	case signer != h.fleet:
		return nil, errors.New("the certificate belongs to another fleet")
	case h.Revoked(c.Client):
		return nil, fmt.Errorf("client %s has been revoked by the fleet's owner", c.Client)
	}
	if err := c.check(); err != nil {
		return nil, err
	}
	return c, nil
}

// Covers reports whether the certificate is valid for an epoch that starts at t.
func (c *Certificate) Covers(t time.Time) bool {
	return !t.Before(c.ValidFrom) && t.Before(c.Expires)
}

func (c *Certificate) check() error {
	switch {
	case c.Client.Validate() != nil:
		return protocol.Invalidf("the certificate names no client")
	case c.Slots < 1 || c.Slots > MaxSlots:
		return protocol.Invalidf("a client has 1 to %d devices, not %d; spread more over several gateways", MaxSlots, c.Slots)
	case c.FirstSlot > maxFleetSlots-uint64(c.Slots):
		return protocol.Invalidf("the fleet has used all of its %d slots", uint64(maxFleetSlots))
	case !c.Expires.After(c.ValidFrom):
		return protocol.Invalidf("the certificate expires before it is valid")
	}
	return checkName("a cell's name", c.Cell)
}
