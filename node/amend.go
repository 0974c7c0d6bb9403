package node

import (
	"cmp"
	"errors"
	"reflect"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/node/internal/p2p"
	"privapprox/node/internal/token"
	"privapprox/protocol"
	"privapprox/protocol/fleet"
)

// Add lists the proxy, analyst or aggregator that made a request. A proxy serves the
// epochs that start from now on. Adding a member twice changes nothing.
func (o *Owner) Add(request string) (Role, fleet.Member, error) { return o.AddTo("", request) }

// AddTo is Add that puts a proxy in a cell, which it makes if it is new. A
// fleet of one cell needs no name.
func (o *Owner) AddTo(cell, request string) (Role, fleet.Member, error) {
	r, id, err := token.ParseRequest(request)
	if err != nil {
		return "", fleet.Member{}, err
	}
	role, member := Role(r.Role), fleet.Member{ID: id, Operator: r.Operator}
	if r.Fleet != o.key.id {
		return role, member, protocol.Invalidf("the request is for another fleet; its node must join with an invite to this one")
	}
	if cell != "" && role != RoleProxy {
		return role, member, protocol.Invalidf("only a proxy is in a cell; leave out --cell")
	}
	err = o.amend(func(m *fleet.Manifest) (err error) {
		list := &m.Analysts
		switch role {
		case RoleProxy:
			list, member.Addresses = &m.Proxies, r.Addresses
			listed, again := fleet.Find(m.Proxies, id)
			if member.Cell, err = cellForProxy(m, cmp.Or(cell, listed.Cell)); err != nil {
				return err
			}
			if again && member.Cell != listed.Cell {
				return protocol.Invalidf(`the proxy is in cell %q; "privapprox fleet remove" it first`, listed.Cell)
			}
		case RoleAggregator:
			if err := o.checkClustered(); err != nil {
				return err
			}
			list, member.Addresses = &m.Aggregators, r.Addresses
		case RoleAnalyst:
		default:
			return protocol.Invalidf("a request cannot be for the role %q", role)
		}
		if _, listed := fleet.Find(*list, id); !listed {
			*list = append(*list, member)
		}
		return nil
	})
	return role, member, err
}

// Revoke shuts a member out, at once and for good. A member is named by its
// peer ID, by the start or the end of that, or by its operator.
func (o *Owner) Revoke(name string) (Role, peer.ID, error) {
	member, err := o.find(name)
	if id, invalid := peer.Decode(name); err != nil && invalid == nil && o.servedOnce(id) {
		member, err = Member{Role: RoleProxy, Member: fleet.Member{ID: id}}, nil
	} else if err != nil && invalid == nil && o.lacksClients() {
		member, err = Member{Member: fleet.Member{ID: id}}, nil
	}
	if err != nil {
		return "", "", err
	}
	return cmp.Or(member.Role, "member"), member.ID, o.amend(func(m *fleet.Manifest) error {
		m.Aggregators, m.Proxies, m.Analysts = without(m.Aggregators, member.ID), without(m.Proxies, member.ID), without(m.Analysts, member.ID)
		if len(m.Aggregators) == 0 {
			return protocol.Invalidf(`that is the fleet's only aggregator; add another first, with "privapprox invite --role aggregator"`)
		}
		if len(m.Analysts) == 0 {
			return protocol.Invalidf(`that is the fleet's only analyst; add another first, with "privapprox invite --role analyst"`)
		}
		if !slices.Contains(m.Revoked, member.ID) {
			m.Revoked = append(m.Revoked, member.ID)
		}
		return nil
	})
}

// servedOnce reports whether a peer is a proxy that was removed, not revoked.
func (o *Owner) servedOnce(id peer.ID) bool {
	_, ok := fleet.Find(o.directory.History().ProxiesSince(o.options.Clock.Now().AddDate(-1, 0, 0)), id)
	return ok
}

// lacksClients reports whether a recovery has skipped slots, whose clients the register cannot name.
func (o *Owner) lacksClients() bool {
	_, slots, badCount := o.register.Count(nil)
	free, badFree := o.register.FirstFree()
	return badCount == nil && badFree == nil && slots < free
}

// Remove retires a proxy. It still serves the epochs that have started.
func (o *Owner) Remove(name string) (peer.ID, error) {
	member, err := o.find(name)
	if err != nil {
		return "", err
	}
	if member.Role != RoleProxy {
		return "", protocol.Invalidf(`only a proxy can be retired; "privapprox fleet revoke" takes out any member`)
	}
	return member.ID, o.amend(func(m *fleet.Manifest) error {
		m.Proxies = without(m.Proxies, member.ID)
		return nil
	})
}

// Move changes the addresses of a proxy or an aggregator.
func (o *Owner) Move(name string, addresses []string) error {
	member, err := o.find(name)
	if err != nil {
		return err
	}
	if len(member.Addresses) == 0 {
		return protocol.Invalidf("%s is neither a proxy nor an aggregator, so it has no address", member.ID)
	}
	if member.Addresses, err = p2p.Announced(addresses, nil); err != nil {
		return err
	}
	return o.amend(func(m *fleet.Manifest) error {
		for _, list := range [][]fleet.Member{m.Aggregators, m.Proxies} {
			if i := slices.IndexFunc(list, func(other fleet.Member) bool { return other.ID == member.ID }); i >= 0 {
				list[i].Addresses = member.Addresses
			}
		}
		return nil
	})
}

// Rules are the settings of a fleet. Set leaves those that are zero as they are.
type Rules struct {
	Shares, MinBatch int
	Policy           fleet.SuggestedPolicy
}

// Set changes a fleet's rules, for the epochs that start from now on.
func (o *Owner) Set(r Rules) error {
	return o.amend(func(m *fleet.Manifest) error {
		m.Shares, m.MinBatch = cmp.Or(r.Shares, m.Shares), cmp.Or(r.MinBatch, m.MinBatch)
		m.Policy.MaxEpsilonPerAnswer = cmp.Or(r.Policy.MaxEpsilonPerAnswer, m.Policy.MaxEpsilonPerAnswer)
		m.Policy.MaxEpsilonPerDay = cmp.Or(r.Policy.MaxEpsilonPerDay, m.Policy.MaxEpsilonPerDay)
		return nil
	})
}

func (o *Owner) find(name string) (Member, error) {
	clients, err := o.register.Entries()
	if err == nil {
		err = o.directory.Reload()
	}
	if err != nil {
		return Member{}, err
	}
	return findMember(members(o.Manifest(), clients), name)
}

func without(members []fleet.Member, id peer.ID) []fleet.Member {
	return slices.DeleteFunc(members, func(m fleet.Member) bool { return m.ID == id })
}

// amend signs and stores the next manifest, if change alters the copy of the
// newest that it is given. It runs again if another process got in first.
func (o *Owner) amend(change func(*fleet.Manifest) error) error {
	if err := o.checkCaughtUp(); err != nil {
		return err
	}
	for {
		if err := o.directory.Reload(); err != nil {
			return err
		}
		current := o.Manifest()
		next := *current
		next.Aggregators, next.Proxies = slices.Clone(next.Aggregators), slices.Clone(next.Proxies)
		next.Analysts, next.Revoked = slices.Clone(next.Analysts), slices.Clone(next.Revoked)
		if err := change(&next); err != nil || reflect.DeepEqual(&next, current) {
			return err
		}
		if err := o.checkStaysReady(current, &next); err != nil {
			return err
		}
		next.Version++
		if now := o.options.Clock.Now(); now.After(next.ValidFrom) {
			next.ValidFrom = now
		}
		signed, err := fleet.SignManifest(o.key.key, &next)
		if err != nil {
			return err
		}
		if err := o.directory.Add(signed); !errors.Is(err, fleet.ErrOlder) {
			return err
		}
	}
}
