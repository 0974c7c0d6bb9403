package node

import (
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/roles"
	"privapprox/roles/register"
)

// Fleet is what one state folder knows of its fleet.
type Fleet struct {
	ID       peer.ID         `json:"fleet"`
	Manifest *fleet.Manifest `json:"manifest"`
	// Members has clients only where the fleet key is, and at the aggregator.
	Members []Member `json:"members"`
}

// Member is a node of a fleet.
type Member struct {
	// Role is empty for a revoked peer that was not a client.
	Role Role `json:"role"`
	fleet.Member
	// Slots and Expires are from a client's certificate.
	Slots   int64     `json:"slots,omitempty"`
	Expires time.Time `json:"expires,omitzero"`
	Revoked bool      `json:"revoked"`
}

// ReadFleet describes the fleet of any state folder.
func ReadFleet(dir string) (*Fleet, error) {
	config, err := ReadConfig(dir)
	if err != nil {
		return nil, err
	}
	directory, err := roles.OpenDirectory(dir)
	if err != nil {
		return nil, err
	}
	if config.Role == RoleAggregator {
		if err := checkNothingLost(dir, directory.History(), false); err != nil {
			return nil, err
		}
	}
	var clients []register.Entry
	if config.Role == RoleAggregator || config.Role == RoleAnalyst {
		if clients, err = register.Read(dir); err != nil {
			return nil, err
		}
	}
	history := directory.History()
	return &Fleet{history.Fleet(), history.Latest(), members(history.Latest(), clients)}, nil
}

func members(m *fleet.Manifest, clients []register.Entry) (all []Member) {
	add := func(role Role, listed []fleet.Member) {
		for _, member := range listed {
			all = append(all, Member{Role: role, Member: member})
		}
	}
	add(RoleAggregator, m.Aggregators)
	add(RoleProxy, m.Proxies)
	add(RoleAnalyst, m.Analysts)
	others := slices.Clone(m.Revoked)
	for _, c := range clients {
		revoked := slices.Contains(m.Revoked, c.Client)
		all = append(all, Member{RoleClient, fleet.Member{ID: c.Client, Cell: c.Cell}, c.Slots, c.Expires, revoked})
		if revoked {
			others = slices.DeleteFunc(others, func(id peer.ID) bool { return id == c.Client })
		}
	}
	for _, id := range others {
		all = append(all, Member{Member: fleet.Member{ID: id}, Revoked: true})
	}
	return all
}

// shortestID is the fewest characters of a peer ID that may stand for it.
const shortestID = 6

// findMember returns the one member that a name stands for: its peer ID, the
// start or the end of that, or its operator's name.
func findMember(all []Member, name string) (Member, error) {
	found := slices.DeleteFunc(all, func(m Member) bool {
		id := m.ID.String()
		byID := len(name) >= shortestID && (strings.HasPrefix(id, name) || strings.HasSuffix(id, name))
		return !byID && (m.Operator == "" || m.Operator != name) && (m.Role != RoleAggregator || name != string(RoleAggregator))
	})
	switch len(found) {
	case 0:
		return Member{}, protocol.Invalidf(`the fleet has no member %q; copy its peer ID from "privapprox fleet list"`, name)
	case 1:
		return found[0], nil
	}
	return Member{}, protocol.Invalidf(`%q could be any of %d members; copy the whole peer ID from "privapprox fleet list"`, name, len(found))
}
