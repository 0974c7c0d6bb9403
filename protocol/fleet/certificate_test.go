package fleet

import (
	"encoding/json"
	"errors"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
)

func certificate() *Certificate {
	return &Certificate{Client: id(50), Cell: DefaultCell, FirstSlot: 7, Slots: 3, ValidFrom: hour(1), Expires: hour(5)}
}

func TestCertificateCoversAHalfOpenSpan(t *testing.T) {
	signed, err := SignCertificate(key(0), certificate())
	if err != nil {
		t.Fatal(err)
	}
	c, err := history(t, manifest(1, 2, "abc")).OpenCertificate(signed)
	if err != nil || *c != *certificate() {
		t.Fatalf("got %+v, %v", c, err)
	}
	for at, want := range map[time.Time]bool{hour(1).Add(-1): false, hour(1): true, hour(5).Add(-1): true, hour(5): false} {
		if c.Covers(at) != want {
			t.Errorf("Covers(%s) is not %t", at, want)
		}
	}
}

func TestCertificateRefusals(t *testing.T) {
	m := manifest(1, 2, "abc")
	m.Revoked = []peer.ID{id(51)}
	h := history(t, m)
	for want, change := range map[string]func(*Certificate){
		"devices, not 0":       func(c *Certificate) { c.Slots = 0 },
		"devices, not 1048577": func(c *Certificate) { c.Slots = MaxSlots + 1 },
		"used all":             func(c *Certificate) { c.FirstSlot = math.MaxUint64 - 1 },
		"expires before":       func(c *Certificate) { c.Expires = c.ValidFrom },
		"a cell's name":        func(c *Certificate) { c.Cell = "" },
	} {
		c := certificate()
		change(c)
		_, signing := SignCertificate(key(0), c)
		_, opening := h.OpenCertificate(sign(t, 0, protocol.KindCertificate, c))
		for _, err := range []error{signing, opening} {
			if !errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
	}
	revoked := certificate()
	revoked.Client = id(51)
	for want, signed := range map[string]protocol.Signed{
		"another fleet":          sign(t, 9, protocol.KindCertificate, certificate()),
		"revoked":                sign(t, 0, protocol.KindCertificate, revoked),
		"expected a certificate": sign(t, 0, protocol.KindPlan, certificate()),
	} {
		if _, err := h.OpenCertificate(signed); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzCertificate(f *testing.F) {
	seed, _ := json.Marshal(certificate())
	f.Add(seed)
	h, owner := history(f, manifest(1, 2, "abc")), key(0)
	f.Fuzz(func(t *testing.T, payload []byte) {
		signed, _ := protocol.Sign(owner, protocol.KindCertificate, (*json.RawMessage)(&payload))
		c, err := h.OpenCertificate(signed)
		if err == nil && (c.Slots == 0 || c.FirstSlot >= maxFleetSlots || c.FirstSlot+uint64(c.Slots) > maxFleetSlots || !c.Covers(c.ValidFrom)) {
			t.Errorf("accepted %s", payload)
		}
	})
}
