package node

import (
	"cmp"
	"errors"
	"io/fs"
	"path/filepath"

	"privapprox/node/internal/token"
	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/roles"
	"privapprox/roles/register"
)

// Owner changes a fleet with its fleet key. It works beside a running node.
type Owner struct {
	dir       string
	remote    bool
	options   Options
	key       identity
	directory *roles.Directory
	register  *register.Register
}

// OpenOwner opens the state folder that holds a fleet's key.
func OpenOwner(dir string, options Options) (*Owner, error) {
	config, err := ReadConfig(dir)
	if err != nil {
		return nil, err
	}
	o := &Owner{dir: dir, remote: config.Role != RoleAggregator, options: options.withDefaults()}
	keyFile := cmp.Or(options.FleetKey, filepath.Join(dir, fleetKeyFile))
	if o.key, err = readIdentity(keyFile); errors.Is(err, fs.ErrNotExist) {
		return nil, protocol.Invalidf("there is no %s; only the fleet's owner can do this, in the folder that has the key or with --fleet-key", keyFile)
	} else if err != nil {
		return nil, err
	}
	if o.directory, err = roles.OpenDirectory(dir); err != nil {
		return nil, err
	}
	if o.directory.History().Fleet() != o.key.id {
		return nil, protocol.Invalidf("%s is not the key of the fleet in %s", keyFile, dir)
	}
	if !o.remote {
		if err := checkNothingLost(dir, o.directory.History(), true); err != nil {
			return nil, err
		}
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
	// Cell is a client's. The default is the one with the fewest devices.
	Cell string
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
		if err := o.certify(&invite, cmp.Or(options.Devices, 1), options.Cell); err != nil {
			return "", err
		}
	case options.Role != RoleProxy && options.Role != RoleAggregator && options.Role != RoleAnalyst:
		return "", protocol.Invalidf("there is no invite for the role %q; use client, proxy, analyst or aggregator", options.Role)
	case options.Devices != 0 || options.Cell != "":
		return "", protocol.Invalidf("only a client's invite has devices and a cell; leave out --devices and --cell")
	}
	return invite.Encode()
}

func (o *Owner) certify(invite *token.Invite, devices int, cell string) error {
	if devices < 1 || devices > fleet.MaxSlots {
		return protocol.Invalidf("a client has 1 to %d devices, not %d; spread more over several gateways", fleet.MaxSlots, devices)
	}
	if err := o.checkCaughtUp(); err != nil {
		return err
	}
	cell, err := o.cellForClient(cell)
	if err != nil {
		return err
	}
	client, err := newIdentity()
	if err != nil {
		return err
	}
	now := o.options.Clock.Now()
	certificate := &fleet.Certificate{Client: client.id, Cell: cell, Slots: uint32(devices), ValidFrom: now, Expires: now.Add(certificateLife)}
	invite.Key = client.private.Seed()
	invite.Certificate, err = o.register.Issue(certificate, o.signCertificate)
	return err
}

func (o *Owner) signCertificate(c *fleet.Certificate) (protocol.Signed, error) {
	return fleet.SignCertificate(o.key.key, c)
}

// Manifest returns the newest manifest, which the caller must not change.
func (o *Owner) Manifest() *fleet.Manifest { return o.directory.History().Latest() }
