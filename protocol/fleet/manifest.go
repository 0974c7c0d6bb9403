// Package fleet defines the documents that the fleet key signs: the manifest,
// which says who belongs to a fleet, and one certificate for each client.
//
// A fleet's ID is the peer ID of its fleet key. The package is not meant for programs outside.
package fleet

import (
	"math"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"privapprox/protocol"
)

const (
	// DefaultCell is the cell of a fleet that has only one.
	DefaultCell = "default"
	// MaxShares bounds k, and through k > P/2 the proxies of a cell.
	MaxShares = 16

	maxNameLength = 64
	maxAddresses  = 16
)

// Manifest lists a fleet's members and rules. A change is a new version.
type Manifest struct {
	Name        string    `json:"name"`
	Version     uint64    `json:"version"`
	ValidFrom   time.Time `json:"valid_from"`
	Aggregators []Member  `json:"aggregators"`
	Proxies     []Member  `json:"proxies"`
	Analysts    []Member  `json:"analysts"`
	// Shares is k, the number of shares that an answer is split into.
	Shares int `json:"shares"`
	// MinBatch is the fewest valid answers with which an epoch is published.
	MinBatch int             `json:"min_batch"`
	Policy   SuggestedPolicy `json:"policy"`
	Revoked  []peer.ID       `json:"revoked,omitempty"`
}

// Member is an aggregator, a proxy or an analyst.
type Member struct {
	ID peer.ID `json:"id"`
	// Operator runs a proxy. For an analyst it is a name to show, if any.
	Operator string `json:"operator,omitempty"`
	// Cell is set for proxies only.
	Cell string `json:"cell,omitempty"`
	// Addresses are multiaddrs. Analysts have none.
	Addresses []string `json:"addresses,omitempty"`
}

// SuggestedPolicy is what a new client's policy starts from. It never changes
// a policy that exists.
type SuggestedPolicy struct {
	MaxEpsilonPerAnswer float64 `json:"max_epsilon_per_answer"`
	MaxEpsilonPerDay    float64 `json:"max_epsilon_per_day"`
}

// AddrInfo returns where to dial a member of a checked manifest.
func (m Member) AddrInfo() peer.AddrInfo {
	info := peer.AddrInfo{ID: m.ID}
	for _, text := range m.Addresses {
		if address, err := multiaddr.NewMultiaddr(text); err == nil {
			info.Addrs = append(info.Addrs, address)
		}
	}
	return info
}

// Find returns the member with the given ID.
func Find(members []Member, id peer.ID) (Member, bool) {
	i := slices.IndexFunc(members, func(m Member) bool { return m.ID == id })
	if i < 0 {
		return Member{}, false
	}
	return members[i], true
}

// Operators counts the distinct operators of some proxies.
func Operators(proxies []Member) int {
	seen := make(map[string]bool, len(proxies))
	for _, proxy := range proxies {
		seen[proxy.Operator] = true
	}
	return len(seen)
}

// Cells returns the names of the cells that have a proxy, sorted.
func (m *Manifest) Cells() []string {
	var cells []string
	for _, proxy := range m.Proxies {
		cells = append(cells, proxy.Cell)
	}
	slices.Sort(cells)
	return slices.Compact(cells)
}

// Cell returns the proxies of one cell.
func (m *Manifest) Cell(name string) []Member {
	return slices.DeleteFunc(slices.Clone(m.Proxies), func(p Member) bool { return p.Cell != name })
}

// Check reports the first rule that the manifest breaks. A cell with fewer
// than k proxies is legal, since a fleet is built one proxy at a time; its
// clients answer nothing.
func (m *Manifest) Check() error {
	if err := checkName("the fleet's name", m.Name); err != nil {
		return err
	}
	switch {
	case m.Version == 0:
		return protocol.Invalidf("a manifest's version starts at 1")
	case m.Shares < 2 || m.Shares > MaxShares:
		return protocol.Invalidf("shares is %d; use 2 to %d, since one share is the answer itself", m.Shares, MaxShares)
	case m.MinBatch < 1:
		return protocol.Invalidf("the minimum batch is %d; use 1 or more", m.MinBatch)
	case !positive(m.Policy.MaxEpsilonPerAnswer) || !positive(m.Policy.MaxEpsilonPerDay):
		return protocol.Invalidf("the suggested ε per answer and per day must be numbers above 0")
	case len(m.Aggregators) == 0:
		return protocol.Invalidf("a fleet needs an aggregator")
	}
	if err := m.checkMembers(); err != nil {
		return err
	}
	for _, cell := range m.Cells() {
		if err := m.checkCell(cell); err != nil {
			return err
		}
	}
	return nil
}

func (m *Manifest) checkMembers() error {
	seen := make(map[peer.ID]bool)
	for _, member := range slices.Concat(m.Aggregators, m.Proxies, m.Analysts) {
		switch {
		case member.ID.Validate() != nil:
			return protocol.Invalidf("a member has no peer ID")
		case seen[member.ID]:
			return protocol.Invalidf("%s is in the fleet already; a key has one role", member.ID)
		case slices.Contains(m.Revoked, member.ID):
			return protocol.Invalidf("%s was revoked; join again from a new state folder, with a new key", member.ID)
		}
		seen[member.ID] = true
		if member.Operator != "" {
			if err := checkName("an operator's name", member.Operator); err != nil {
				return err
			}
		}
	}
	for _, member := range slices.Concat(m.Aggregators, m.Proxies) {
		if n := len(member.Addresses); n == 0 || n > maxAddresses {
			return protocol.Invalidf("%s has %d addresses; give it 1 to %d", member.ID, n, maxAddresses)
		}
		if len(member.AddrInfo().Addrs) != len(member.Addresses) {
			return protocol.Invalidf("an address of %s is not a multiaddr: %q", member.ID, member.Addresses)
		}
	}
	return nil
}

func (m *Manifest) checkCell(cell string) error {
	if err := checkName("a cell's name", cell); err != nil {
		return err
	}
	proxies := m.Cell(cell)
	for _, proxy := range proxies {
		if proxy.Operator == "" {
			return protocol.Invalidf("proxy %s names no operator", proxy.ID)
		}
		for _, other := range m.Proxies {
			if other.Operator != proxy.Operator && strings.EqualFold(other.Operator, proxy.Operator) {
				return protocol.Invalidf("operators %q and %q differ only in case and would count as two; use one spelling",
					proxy.Operator, other.Operator)
			}
		}
	}
	if len(proxies) >= 2*m.Shares {
		return protocol.Invalidf("cell %q would have %d proxies for %d shares, so a device could answer twice through separate proxies; "+
			`shares must exceed half the proxies: `+
			`first "privapprox fleet remove" one, or "privapprox fleet set --shares %d", or start another cell with --cell`,
			cell, len(proxies), m.Shares, len(proxies)/2+1)
	}
	if operators := Operators(proxies); len(proxies) >= m.Shares && operators < m.Shares {
		return protocol.Invalidf("cell %q would have %d proxies but only %d of the %d different operators that an answer's shares go to; "+
			"add a proxy of another operator first", cell, len(proxies), operators, m.Shares)
	}
	return nil
}

func checkName(what, name string) error {
	unprintable := strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) })
	if name == "" || len(name) > maxNameLength || unprintable || !utf8.ValidString(name) || name != strings.TrimSpace(name) {
		return protocol.Invalidf("%s is %q; use 1 to %d printable characters, with no space at either end", what, name, maxNameLength)
	}
	return nil
}

func positive(x float64) bool { return x > 0 && !math.IsInf(x, 0) }
