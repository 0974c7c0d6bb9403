package node

import (
	"cmp"
	"errors"
	"path/filepath"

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
	if err := checkNATSURL(o.NATS); err != nil {
		return err
	}
	config := Config{Role: RoleAggregator, Listen: o.Listen}
	config.Aggregator.NATS.URL = o.NATS
	var keys [3]identity
	for i := range keys {
		if keys[i], err = newIdentity(); err != nil {
			return err
		}
	}
	owner, aggregator, analyst := keys[0], keys[1], keys[2]
	policy := client.DefaultPolicy()
	manifest, err := fleet.SignManifest(owner.key, &fleet.Manifest{
		Name: o.Name, Version: 1, ValidFrom: options.withDefaults().Clock.Now(),
		Aggregators: []fleet.Member{{ID: aggregator.id, Addresses: addresses}},
		Analysts:    []fleet.Member{{ID: analyst.id}},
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
	return createFolder(dir, func() error {
		_, err := roles.CreateDirectory(dir, manifest)
		return errors.Join(err,
			owner.write(filepath.Join(dir, fleetKeyFile)),
			aggregator.write(filepath.Join(dir, nodeKeyFile)),
			analyst.write(filepath.Join(dir, analystKeyFile)),
			createRegister(dir),
			writeConfig(dir, config))
	})
}
