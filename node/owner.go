package node

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"time"

	"privapprox/node/internal/token"
	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/roles"
	"privapprox/roles/register"
)

// certificateLife is how long a certificate, or a renewal, lasts.
const certificateLife = 365 * 24 * time.Hour

// Owner changes a fleet with its fleet key. It works beside a running node.
type Owner struct {
	dir       string
	options   Options
	key       identity
	directory *roles.Directory
	register  *register.Register
}

// OpenOwner opens the state folder that holds a fleet's key.
func OpenOwner(dir string, options Options) (*Owner, error) {
	if _, err := ReadConfig(dir); err != nil {
		return nil, err
	}
	o := &Owner{dir: dir, options: options.withDefaults()}
	var err error
	if o.key, err = readIdentity(filepath.Join(dir, fleetKeyFile)); errors.Is(err, fs.ErrNotExist) {
		return nil, protocol.Invalidf("%s has no %s; only the fleet's owner can do this, in the folder that has it", dir, fleetKeyFile)
	} else if err != nil {
		return nil, err
	}
	if o.directory, err = roles.OpenDirectory(dir); err != nil {
		return nil, err
	}
	if o.directory.History().Fleet() != o.key.id {
		return nil, fmt.Errorf("%s is the key of another fleet", filepath.Join(dir, fleetKeyFile))
	}
	if o.register, err = register.Open(dir); err != nil {
		return nil, err
	}
	return o, nil
}

// Close releases the owner's files.
func (o *Owner) Close() error { return o.register.Close() }

// InviteOptions describe an invite.
type InviteOptions struct {
	Role Role
	// Devices is a client's number of slots. The default is 1.
	Devices int
}

// Invite returns one line with which a node joins. A client's invite is a
// secret, and is for one machine.
func (o *Owner) Invite(options InviteOptions) (string, error) {
	if err := o.directory.Reload(); err != nil {
		return "", err
	}
	history := o.directory.History()
	invite := token.Invite{Role: string(options.Role), Manifest: history.After(history.Latest().Version - 1)[0]}
	switch {
	case options.Role == RoleClient:
		if err := o.certify(&invite, cmp.Or(options.Devices, 1)); err != nil {
			return "", err
		}
	case options.Role != RoleProxy && options.Role != RoleAnalyst:
		return "", protocol.Invalidf("there is no invite for the role %q; use client, proxy or analyst", options.Role)
	case options.Devices != 0:
		return "", protocol.Invalidf("only a client has devices; leave out --devices")
	}
	return invite.Encode()
}

func (o *Owner) certify(invite *token.Invite, devices int) error {
	if devices < 1 || devices > fleet.MaxSlots {
		return protocol.Invalidf("a client has 1 to %d devices, not %d; spread more over several gateways", fleet.MaxSlots, devices)
	}
	client, err := newIdentity()
	if err != nil {
		return err
	}
	now := o.options.Clock.Now()
	certificate := &fleet.Certificate{Client: client.id, Cell: fleet.DefaultCell, Slots: uint32(devices), ValidFrom: now, Expires: now.Add(certificateLife)}
	invite.Key = client.private.Seed()
	invite.Certificate, err = o.register.Issue(certificate, o.signCertificate)
	return err
}

func (o *Owner) signCertificate(c *fleet.Certificate) (protocol.Signed, error) {
	return fleet.SignCertificate(o.key.key, c)
}

// Add lists the proxy or the analyst that made a request. A proxy serves the
// epochs that start from now on.
func (o *Owner) Add(request string) (Role, fleet.Member, error) {
	r, id, err := token.ParseRequest(request)
	if err != nil {
		return "", fleet.Member{}, err
	}
	role, member := Role(r.Role), fleet.Member{ID: id, Operator: r.Operator}
	if r.Fleet != o.key.id {
		return role, member, protocol.Invalidf("the request is for another fleet; its node must join with an invite to this one")
	}
	return role, member, o.amend(func(m *fleet.Manifest) error {
		switch role {
		case RoleProxy:
			member.Cell, member.Addresses = fleet.DefaultCell, r.Addresses
			m.Proxies = append(m.Proxies, member)
		case RoleAnalyst:
			m.Analysts = append(m.Analysts, member)
		default:
			return protocol.Invalidf("a request cannot be for the role %q", role)
		}
		return nil
	})
}

// amend signs and stores the next manifest. change edits a copy of the newest,
// and runs again if another process got its version in first.
func (o *Owner) amend(change func(*fleet.Manifest) error) error {
	for {
		if err := o.directory.Reload(); err != nil {
			return err
		}
		next := *o.directory.History().Latest()
		next.Aggregators, next.Proxies = slices.Clone(next.Aggregators), slices.Clone(next.Proxies)
		next.Analysts, next.Revoked = slices.Clone(next.Analysts), slices.Clone(next.Revoked)
		next.Version++
		if now := o.options.Clock.Now(); now.After(next.ValidFrom) {
			next.ValidFrom = now
		}
		if err := change(&next); err != nil {
			return err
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

// Manifest returns the newest manifest, which the caller must not change.
func (o *Owner) Manifest() *fleet.Manifest { return o.directory.History().Latest() }
