package node

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/node/internal/folder"
	"privapprox/node/internal/owner"
	"privapprox/protocol/fleet"
)

// Owner changes a fleet with its fleet key. It works beside a running node.
type Owner struct{ inner *owner.Owner }

// OpenOwner opens the state folder that holds a fleet's key.
func OpenOwner(dir string, options Options) (*Owner, error) {
	inner, err := owner.Open(dir, options.internal())
	if err != nil {
		return nil, err
	}
	return &Owner{inner}, nil
}

// Close releases the owner's files.
func (o *Owner) Close() error { return o.inner.Close() }

// Manifest returns the newest manifest, which the caller must not change.
func (o *Owner) Manifest() *fleet.Manifest { return o.inner.Manifest() }

// InviteOptions describe an invite.
type InviteOptions struct {
	Role Role
	// Devices is a client's number of slots. The default is 1.
	Devices int
	// Cell is a client's. The default is the one with the fewest devices.
	Cell string
}

// Invite returns one line with which a node joins. A client's invite is a
// secret, and is for one machine.
func (o *Owner) Invite(options InviteOptions) (string, error) {
	return o.inner.Invite(folder.Role(options.Role), options.Devices, options.Cell)
}

// Add lists the proxy, analyst or aggregator that made a request. A proxy serves the
// epochs that start from now on. Adding a member twice changes nothing.
func (o *Owner) Add(request string) (Role, fleet.Member, error) { return o.AddTo("", request) }

// AddTo is Add that puts a proxy in a cell, which it makes if it is new. A
// fleet of one cell needs no name.
func (o *Owner) AddTo(cell, request string) (Role, fleet.Member, error) {
	role, member, err := o.inner.AddTo(cell, request)
	return Role(role), member, err
}

// Revoke shuts a member out, at once and for good. A member is named by its
// peer ID, by the start or the end of that, or by its operator.
func (o *Owner) Revoke(name string) (Role, peer.ID, error) {
	role, id, err := o.inner.Revoke(name)
	return Role(role), id, err
}

// Remove retires a proxy. It still serves the epochs that have started.
func (o *Owner) Remove(name string) (peer.ID, error) { return o.inner.Remove(name) }

// Move changes the addresses of a proxy or an aggregator.
func (o *Owner) Move(name string, addresses []string) error { return o.inner.Move(name, addresses) }

// Rules are the settings of a fleet. Set leaves those that are zero as they are.
type Rules struct {
	Shares, MinBatch int
	Policy           fleet.SuggestedPolicy
}

// Set changes a fleet's rules, for the epochs that start from now on.
func (o *Owner) Set(r Rules) error { return o.inner.Set(r.Shares, r.MinBatch, r.Policy) }

// Renew extends the certificates that are near their end or past it, or all of
// them, and returns how many. Clients get theirs from the proxies.
func (o *Owner) Renew(all bool) (renewed int, err error) { return o.inner.Renew(all) }

// Remote reports whether the fleet key is away from the aggregator's folder, so
// that changes reach the fleet only through Sync.
func (o *Owner) Remote() bool { return o.inner.Remote() }

// Sync exchanges manifests and certificates with the aggregator, as the
// folder's analyst.
func (o *Owner) Sync(ctx context.Context) error { return o.inner.Sync(ctx) }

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
	history, members, err := owner.ReadFleet(dir)
	if err != nil {
		return nil, err
	}
	f := &Fleet{ID: history.Fleet(), Manifest: history.Latest()}
	for _, m := range members {
		f.Members = append(f.Members, Member{Role(m.Role), m.Member, m.Slots, m.Expires, m.Revoked})
	}
	return f, nil
}
