package owner

import (
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/node/internal/folder"
	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/roles"
	"privapprox/roles/register"
)

// Member is a node of a fleet. node.Member explains its fields.
type Member struct {
	Role folder.Role
	fleet.Member
	Slots   int64
	Expires time.Time
	Revoked bool
}

// ReadFleet describes the fleet of any state folder.
func ReadFleet(dir string) (*fleet.History, []Member, error) {
	config, err := folder.ReadConfig(dir)
	if err != nil {
		return nil, nil, err
	}
	directory, err := roles.OpenDirectory(dir)
	if err != nil {
		return nil, nil, err
	}
	if config.Role == folder.Aggregator {
		if err := folder.CheckNothingLost(dir, directory.History(), false); err != nil {
			return nil, nil, err
		}
	}
	var clients []register.Entry
	if config.Role == folder.Aggregator || config.Role == folder.Analyst {
		if clients, err = register.Read(dir); err != nil {
			return nil, nil, err
		}
	}
	history := directory.History()
	return history, members(history.Latest(), clients), nil
}

func members(m *fleet.Manifest, clients []register.Entry) (all []Member) {
	add := func(role folder.Role, listed []fleet.Member) {
		for _, member := range listed {
			all = append(all, Member{Role: role, Member: member})
		}
	}
	add(folder.Aggregator, m.Aggregators)
	add(folder.Proxy, m.Proxies)
	add(folder.Analyst, m.Analysts)
	others := slices.Clone(m.Revoked)
	for _, c := range clients {
		revoked := slices.Contains(m.Revoked, c.Client)
		all = append(all, Member{folder.Client, fleet.Member{ID: c.Client, Cell: c.Cell}, c.Slots, c.Expires, revoked})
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
		return !byID && (m.Operator == "" || m.Operator != name) && (m.Role != folder.Aggregator || name != string(folder.Aggregator))
	})
	switch len(found) {
	case 0:
		return Member{}, protocol.Invalidf(`the fleet has no member %q; copy its peer ID from "privapprox fleet list"`, name)
	case 1:
		return found[0], nil
	}
	return Member{}, protocol.Invalidf(`%q could be any of %d members; copy the whole peer ID from "privapprox fleet list"`,
		name, len(found))
}
