package summed

import (
	"cmp"
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"filippo.io/edwards25519"
	"github.com/cloudflare/circl/vdaf/prio3/histogram"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/fleet"
	"privapprox/protocol/query"
)

// Side is a proxy's place in a pair, and its number as a Prio3 aggregator.
type Side uint8

// First has the lower peer ID.
const (
	First Side = iota
	Second
)

// Pair is the two proxies that hold a report's shares, in order of peer ID.
type Pair [2]peer.ID

// Side returns a proxy's place in the pair. It reports false if the proxy has
// none, or the pair is out of order.
func (p Pair) Side(proxy peer.ID) (Side, bool) {
	at := slices.Index(p[:], proxy)
	return Side(max(at, 0)), at >= 0 && p[First] < p[Second]
}

// Pairs returns the pairs of different operators among a cell's proxies, in the
// order in which an epoch prefers them. Every device starts at the same one, so
// that most reports form one batch, and the start moves on to spread the work.
func Pairs(cell []fleet.Member, epoch query.Epoch) []Pair {
	cell = slices.SortedFunc(slices.Values(cell), func(a, b fleet.Member) int { return cmp.Compare(a.ID, b.ID) })
	var pairs []Pair
	for i, first := range cell {
		for _, second := range cell[i+1:] {
			if first.Operator != second.Operator {
				pairs = append(pairs, Pair{first.ID, second.ID})
			}
		}
	}
	if len(pairs) == 0 {
		return nil
	}
	count := query.Epoch(len(pairs))
	start := (epoch%count + count) % count
	return slices.Concat(pairs[start:], pairs[:start])
}

// Consent has the proxies that a device's owner trusts with a half of its true
// bin, each with the operator that the owner knows it by.
type Consent map[peer.ID]string

// Allowed is a pair that an owner has consented to. Only Consent.Pairs makes
// one, and sharding takes nothing else.
type Allowed struct{ pair Pair }

// Pair returns the two proxies.
func (a Allowed) Pair() Pair { return a.pair }

// Pairs returns those of a cell's Pairs that the owner allows: both proxies are
// listed, under different operators. The manifest can only narrow that.
func (c Consent) Pairs(cell []fleet.Member, epoch query.Epoch) []Allowed {
	var allowed []Allowed
	for _, pair := range Pairs(cell, epoch) {
		first, second := c[pair[First]], c[pair[Second]]
		if first != "" && second != "" && first != second {
			allowed = append(allowed, Allowed{pair})
		}
	}
	return allowed
}

// Header names a batch: one pair's reports for one query, epoch and plan.
type Header struct {
	Query query.ID
	Epoch query.Epoch
	// Plan is the digest of the signed plan, and so fixes σ². A revision's number
	// would not: an aggregator can sign two plans under one.
	Plan [sha256.Size]byte
	Pair Pair
}

// Digest identifies the batch. It is also Prio3's context string.
func (h Header) Digest() [sha256.Size]byte {
	data := append(appendEpoch([]byte("privapprox batch 1\x00"), h.Query, h.Epoch), h.Plan[:]...)
	for _, id := range h.Pair {
		data = append(binary.AppendUvarint(data, uint64(len(id))), id...)
	}
	return sha256.Sum256(data)
}

func appendEpoch(dst []byte, id query.ID, epoch query.Epoch) []byte {
	return binary.BigEndian.AppendUint64(append(dst, id[:]...), uint64(epoch))
}

// verifyKey derives Prio3's verify key from an X25519 exchange between the two
// node keys. It is fixed by the pair, the query and the epoch, so neither proxy
// can choose it after seeing reports, and no device knows it.
func verifyKey(own crypto.PrivKey, partner peer.ID, h Header) (key histogram.VerifyKey, err error) {
	private, err := exchangeKey(own)
	if err != nil {
		return key, err
	}
	public, err := exchangePoint(partner)
	if err != nil {
		return key, fmt.Errorf("the key of proxy %s is unusable: %w", partner, err)
	}
	secret, err := private.ECDH(public) // refuses a secret of zero
	if err != nil {
		return key, fmt.Errorf("the key of proxy %s is unusable: %w", partner, err)
	}
	derived, err := hkdf.Key(sha256.New, secret, []byte("privapprox verify key 1"), string(appendEpoch(nil, h.Query, h.Epoch)), len(key))
	copy(key[:], derived)
	return key, err
}

var errKeyType = errors.New("summing needs an Ed25519 key")

// exchangeKey returns the X25519 key with an Ed25519 key's scalar (RFC 8032, section 5.1.5).
func exchangeKey(key crypto.PrivKey) (*ecdh.PrivateKey, error) {
	raw, err := key.Raw()
	if err != nil || key.Type() != crypto.Ed25519 {
		return nil, errKeyType
	}
	expanded := sha512.Sum512(raw[:ed25519.SeedSize])
	return ecdh.X25519().NewPrivateKey(expanded[:32])
}

// exchangePoint returns the X25519 form of the Ed25519 key inside a peer ID.
func exchangePoint(id peer.ID) (*ecdh.PublicKey, error) {
	key, err := id.ExtractPublicKey()
	if err != nil || key.Type() != crypto.Ed25519 {
		return nil, errKeyType
	}
	raw, err := key.Raw()
	if err != nil {
		return nil, err
	}
	point, err := new(edwards25519.Point).SetBytes(raw)
	if err != nil {
		return nil, err
	}
	return ecdh.X25519().NewPublicKey(point.BytesMontgomery())
}
