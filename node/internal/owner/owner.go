// Package owner signs a fleet's manifests and certificates with the fleet key.
package owner

import (
	"cmp"
	"errors"
	"io/fs"
	"path/filepath"

	"privapprox/node/internal/folder"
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
	options   folder.Options
	key       folder.Identity
	directory *roles.Directory
	register  *register.Register
}

// Open opens the state folder that holds a fleet's key.
func Open(dir string, options folder.Options) (*Owner, error) {
	config, err := folder.ReadConfig(dir)
	if err != nil {
		return nil, err
	}
	o := &Owner{dir: dir, remote: config.Role != folder.Aggregator, options: options}
	keyFile := cmp.Or(options.FleetKey, filepath.Join(dir, folder.FleetKeyFile))
	if o.key, err = folder.ReadIdentity(keyFile); errors.Is(err, fs.ErrNotExist) {
		return nil, protocol.Invalidf("there is no %s; "+
			"only the fleet's owner can do this, in the folder that has the key or with --fleet-key", keyFile)
	} else if err != nil {
		return nil, err
	}
	if o.directory, err = roles.OpenDirectory(dir); err != nil {
		return nil, err
	}
	if o.directory.History().Fleet() != o.key.ID {
		return nil, protocol.Invalidf("%s is not the key of the fleet in %s", keyFile, dir)
	}
	if !o.remote {
		if err := folder.CheckNothingLost(dir, o.directory.History(), true); err != nil {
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

// Invite returns one line with which a node joins. Only a client's has devices and a cell.
func (o *Owner) Invite(role folder.Role, devices int, cell string) (string, error) {
	if err := o.directory.Reload(); err != nil {
		return "", err
	}
	history := o.directory.History()
	invite := token.Invite{Role: string(role), Manifest: history.After(history.Latest().Version - 1)[0]}
	switch {
	case role == folder.Client:
		if err := o.certify(&invite, cmp.Or(devices, 1), cell); err != nil {
			return "", err
		}
	case role != folder.Proxy && role != folder.Aggregator && role != folder.Analyst:
		return "", protocol.Invalidf("there is no invite for the role %q; use client, proxy, analyst or aggregator", role)
	case devices != 0 || cell != "":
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
	client, err := folder.NewIdentity()
	if err != nil {
		return err
	}
	now := o.options.Clock.Now()
	certificate := &fleet.Certificate{
		Client: client.ID, Cell: cell, Slots: uint32(devices), ValidFrom: now, Expires: now.Add(certificateLife),
	}
	invite.Key = client.Private.Seed()
	invite.Certificate, err = o.register.Issue(certificate, o.signCertificate)
	return err
}

func (o *Owner) signCertificate(c *fleet.Certificate) (protocol.Signed, error) {
	return fleet.SignCertificate(o.key.Key, c)
}

// Manifest returns the newest manifest, which the caller must not change.
func (o *Owner) Manifest() *fleet.Manifest { return o.directory.History().Latest() }
