package node

import (
	"cmp"
	"errors"
	"path/filepath"

	"privapprox/node/internal/folder"
	"privapprox/node/internal/p2p"
	"privapprox/protocol/fleet"
	"privapprox/roles"
	"privapprox/roles/client"
)

// InitOptions describe a new fleet. Only Name and Listen are required.
type InitOptions struct {
	Name string
	// Listen is where the aggregator listens, and Announce where others reach
	// it, if that differs. Each is a list of HOST:PORT pairs or multiaddrs.
	Listen, Announce []string
	// Shares defaults to 2, and MinBatch to 30.
	Shares, MinBatch int
	// Policy defaults to the caps of client.DefaultPolicy.
	Policy fleet.SuggestedPolicy
	// NATS is the URL of a JetStream cluster, for a fleet with several aggregators.
	NATS string
}

// Init makes a fleet in a state folder: the fleet key, an aggregator and a
// first analyst.
func Init(dir string, o InitOptions, options Options) error {
	addresses, err := p2p.Announced(o.Listen, o.Announce)
	if err != nil {
		return err
	}
	if err := folder.CheckNATSURL(o.NATS); err != nil {
		return err
	}
	config := folder.Config{Role: folder.Aggregator, Listen: o.Listen}
	config.Aggregator.NATS.URL = o.NATS
	var fleetKey, aggregatorKey, analystKey folder.Identity
	for _, key := range []*folder.Identity{&fleetKey, &aggregatorKey, &analystKey} {
		if *key, err = folder.NewIdentity(); err != nil {
			return err
		}
	}
	policy := client.DefaultPolicy()
	manifest, err := fleet.SignManifest(fleetKey.Key, &fleet.Manifest{
		Name: o.Name, Version: 1, ValidFrom: options.internal().Clock.Now(),
		Aggregators: []fleet.Member{{ID: aggregatorKey.ID, Addresses: addresses}},
		Analysts:    []fleet.Member{{ID: analystKey.ID}},
		Shares:      cmp.Or(o.Shares, 2),
		MinBatch:    cmp.Or(o.MinBatch, 30),
		Policy: fleet.SuggestedPolicy{
			MaxEpsilonPerAnswer: cmp.Or(o.Policy.MaxEpsilonPerAnswer, policy.MaxEpsilonPerAnswer),
			MaxEpsilonPerDay:    cmp.Or(o.Policy.MaxEpsilonPerDay, policy.MaxEpsilonPerDay),
		},
	})
	if err != nil {
		return err
	}
	return folder.Create(dir, func() error {
		_, err := roles.CreateDirectory(dir, manifest)
		return errors.Join(err,
			fleetKey.Write(filepath.Join(dir, folder.FleetKeyFile)),
			aggregatorKey.Write(filepath.Join(dir, folder.NodeKeyFile)),
			analystKey.Write(filepath.Join(dir, folder.AnalystKeyFile)),
			folder.CreateRegister(dir),
			folder.WriteConfig(dir, config))
	})
}
