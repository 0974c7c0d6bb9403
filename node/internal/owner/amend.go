package owner

import (
	"cmp"
	"errors"
	"reflect"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/node/internal/folder"
	"privapprox/node/internal/p2p"
	"privapprox/node/internal/token"
	"privapprox/protocol"
	"privapprox/protocol/fleet"
)

// AddTo lists the node that made a request, and puts a proxy in a cell.
func (o *Owner) AddTo(cell, request string) (folder.Role, fleet.Member, error) {
	r, id, err := token.ParseRequest(request)
	if err != nil {
		return "", fleet.Member{}, err
	}
	role := folder.Role(r.Role)
	member := fleet.Member{ID: id, Operator: r.Operator}
	if r.Fleet != o.key.ID {
		return role, member, protocol.Invalidf("the request is for another fleet; its node must join with an invite to this one")
	}
	if cell != "" && role != folder.Proxy {
		return role, member, protocol.Invalidf("only a proxy is in a cell; leave out --cell")
	}
	err = o.amend(func(m *fleet.Manifest) (err error) {
		list := &m.Analysts
		switch role {
		case folder.Proxy:
			list = &m.Proxies
			member.Addresses = r.Addresses
			listed, again := fleet.Find(m.Proxies, id)
			if member.Cell, err = cellForProxy(m, cmp.Or(cell, listed.Cell)); err != nil {
				return err
			}
			if again && member.Cell != listed.Cell {
				return protocol.Invalidf(`the proxy is in cell %q; "privapprox fleet remove" it first`, listed.Cell)
			}
		case folder.Aggregator:
			if err := o.checkClustered(); err != nil {
				return err
			}
			list = &m.Aggregators
			member.Addresses = r.Addresses
		case folder.Analyst:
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

// Revoke shuts a member out, at once and for good.
func (o *Owner) Revoke(name string) (folder.Role, peer.ID, error) {
	member, err := o.find(name)
	if err != nil {
		id, invalid := peer.Decode(name)
		if invalid == nil && o.servedOnce(id) {
			member.Role = folder.Proxy
		} else if invalid != nil || !o.lacksClients() {
			return "", "", err
		}
		member.ID = id
	}
	return cmp.Or(member.Role, "member"), member.ID, o.amend(func(m *fleet.Manifest) error {
		m.Aggregators = without(m.Aggregators, member.ID)
		m.Proxies = without(m.Proxies, member.ID)
		m.Analysts = without(m.Analysts, member.ID)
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
	if member.Role != folder.Proxy {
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

// Set changes those of a fleet's rules that are given as other than zero.
func (o *Owner) Set(shares, minBatch int, policy fleet.SuggestedPolicy) error {
	return o.amend(func(m *fleet.Manifest) error {
		m.Shares = cmp.Or(shares, m.Shares)
		m.MinBatch = cmp.Or(minBatch, m.MinBatch)
		m.Policy.MaxEpsilonPerAnswer = cmp.Or(policy.MaxEpsilonPerAnswer, m.Policy.MaxEpsilonPerAnswer)
		m.Policy.MaxEpsilonPerDay = cmp.Or(policy.MaxEpsilonPerDay, m.Policy.MaxEpsilonPerDay)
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
		next.Aggregators = slices.Clone(next.Aggregators)
		next.Proxies = slices.Clone(next.Proxies)
		next.Analysts = slices.Clone(next.Analysts)
		next.Revoked = slices.Clone(next.Revoked)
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
		signed, err := fleet.SignManifest(o.key.Key, &next)
		if err != nil {
			return err
		}
		if err := o.directory.Add(signed); !errors.Is(err, fleet.ErrOlder) {
			return err
		}
	}
}

// checkClustered keeps a second aggregator out of a fleet whose first keeps its
// state to itself. With the fleet key in another folder, it cannot check.
func (o *Owner) checkClustered() error {
	config, err := folder.ReadConfig(o.dir)
	if err != nil || o.remote || config.Aggregator.NATS.URL != "" {
		return err
	}
	return protocol.Invalidf(`several aggregators share their state through NATS, and the one in %s does not use it; `+
		`stop it, run "privapprox cluster migrate --nats URL", and add this one again`, o.dir)
}
