package fleet

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
)

// ErrOlder marks a manifest that is not newer than the newest one held.
var ErrOlder = errors.New("a node never goes back to an older manifest")

// SignManifest checks a manifest and signs it with the fleet key.
func SignManifest(fleetKey crypto.PrivKey, m *Manifest) (protocol.Signed, error) {
	if err := m.Check(); err != nil {
		return nil, err
	}
	return protocol.Sign(fleetKey, protocol.KindManifest, m)
}

// History is the verified manifests of one fleet, oldest first. It is
// immutable, and so are the manifests that it returns.
//
// An epoch uses the manifest that was valid at its start, so that every node
// agrees on its proxies. Only a revocation acts at once.
type History struct {
	fleet     peer.ID
	manifests []*Manifest
	signed    []protocol.Signed
}

// NewHistory starts a history. Whoever signed this manifest is the fleet key
// from then on, so it must come from a trusted place, such as an invite.
func NewHistory(signed protocol.Signed) (*History, error) {
	_, signer, err := protocol.Open[Manifest](signed, protocol.KindManifest)
	if err != nil {
		return nil, err
	}
	return (&History{fleet: signer}).With(signed)
}

// With returns the history extended by a newer manifest.
func (h *History) With(signed protocol.Signed) (*History, error) {
	m, signer, err := protocol.Open[Manifest](signed, protocol.KindManifest)
	if err != nil {
		return nil, err
	}
	if signer != h.fleet {
		return nil, fmt.Errorf("the manifest belongs to another fleet (%s, not %s)", signer, h.fleet)
	}
	if err := m.Check(); err != nil {
		return nil, err
	}
	if len(h.manifests) > 0 && m.Version <= h.Latest().Version {
		return nil, fmt.Errorf("manifest version %d is not after version %d: %w", m.Version, h.Latest().Version, ErrOlder)
	}
	return &History{h.fleet, append(slices.Clip(h.manifests), m), append(slices.Clip(h.signed), signed)}, nil
}

// Fleet returns the fleet's ID.
func (h *History) Fleet() peer.ID { return h.fleet }

// Latest returns the newest manifest.
func (h *History) Latest() *Manifest { return h.manifests[len(h.manifests)-1] }

// After returns the signed manifests above a version, oldest first.
func (h *History) After(version uint64) []protocol.Signed {
	i := slices.IndexFunc(h.manifests, func(m *Manifest) bool { return m.Version > version })
	if i < 0 {
		return nil
	}
	return slices.Clip(h.signed[i:])
}

// MaxRecent and maxRecentBytes bound the manifests in one message.
const (
	MaxRecent      = 32
	maxRecentBytes = 1 << 20
)

// Recent is After, cut to what one message may hold. A node that is further
// behind skips the oldest, which only old epochs needed.
func (h *History) Recent(after uint64) []protocol.Signed {
	manifests := h.After(after)
	size := 0
	for i, signed := range slices.Backward(manifests) {
		if size += len(signed); size > maxRecentBytes || len(manifests)-i > MaxRecent {
			return manifests[i+1:]
		}
	}
	return manifests
}

// At returns the manifest of an epoch that starts at t, less the proxies that
// have been revoked since. It is false before the oldest manifest held.
func (h *History) At(t time.Time) (*Manifest, bool) {
	m := h.validAt(t)
	if m == nil {
		return nil, false
	}
	current := *m
	current.Proxies = slices.DeleteFunc(slices.Clone(m.Proxies), func(p Member) bool { return h.Revoked(p.ID) })
	return &current, true
}

func (h *History) validAt(t time.Time) *Manifest {
	for _, m := range slices.Backward(h.manifests) {
		if !m.ValidFrom.After(t) {
			return m
		}
	}
	return nil
}

// Serves reports whether a proxy is in a cell for an epoch that starts at t.
func (h *History) Serves(proxy peer.ID, cell string, t time.Time) bool {
	m := h.validAt(t)
	if m == nil {
		return false
	}
	member, ok := Find(m.Proxies, proxy)
	return ok && member.Cell == cell && !h.Revoked(proxy)
}

// ProxiesSince returns every proxy that serves an epoch starting at t or
// later, each with its newest addresses.
func (h *History) ProxiesSince(t time.Time) []Member {
	var proxies []Member
	for _, m := range slices.Backward(h.manifests) {
		for _, proxy := range m.Proxies {
			if _, seen := Find(proxies, proxy.ID); !seen && !h.Revoked(proxy.ID) {
				proxies = append(proxies, proxy)
			}
		}
		if !m.ValidFrom.After(t) {
			break
		}
	}
	return proxies
}

// Revoked reports whether the newest manifest revokes a peer.
func (h *History) Revoked(id peer.ID) bool { return slices.Contains(h.Latest().Revoked, id) }

// IsAggregator reports whether the newest manifest lists a peer as an aggregator.
func (h *History) IsAggregator(id peer.ID) bool {
	_, ok := Find(h.Latest().Aggregators, id)
	return ok
}

// IsAnalyst reports whether the newest manifest lists a peer as an analyst.
func (h *History) IsAnalyst(id peer.ID) bool {
	_, ok := Find(h.Latest().Analysts, id)
	return ok
}
