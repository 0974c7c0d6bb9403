package rig

import (
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/node"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator"
)

// joinAggregator adds an aggregator to the fleet's cluster, without starting it.
func (r *Rig) joinAggregator() error {
	m := r.newMember(node.RoleAggregator, len(r.Aggregators))
	address, err := freeAddress()
	if err != nil {
		return err
	}
	joined, err := r.join(m, node.InviteOptions{Role: node.RoleAggregator},
		node.JoinOptions{Listen: []string{address}, NATS: r.options.NATS.URL})
	if err != nil {
		return err
	}
	r.Aggregators = append(r.Aggregators, m)
	_, _, err = r.Owner.Add(joined.Request)
	return err
}

const natsPatience = 5 * time.Second

// startCluster starts the first aggregator, and fails unless it can use NATS.
// A deployed one would wait for ever.
func (r *Rig) startCluster() error {
	if r.options.NATS.URL == "" {
		return nil
	}
	if err := r.Aggregator.Start(); err != nil {
		return err
	}
	for began := time.Now(); ; time.Sleep(20 * time.Millisecond) {
		status, err := r.Aggregator.Node.Aggregator.Status()
		if c := status.Cluster; c != nil && c.Problem != "" {
			err = errors.New(c.Problem)
		}
		if err == nil {
			r.mayHaveStreams = true
			return nil
		}
		if time.Since(began) > natsPatience {
			return fmt.Errorf("%w; check the URL, and that the server is running with JetStream on", err)
		}
	}
}

// connect gives an aggregator the settings for NATS that init and join do not take.
func (r *Rig) connect(m *Member) {
	if m.Role != node.RoleAggregator || r.options.NATS.URL == "" {
		return
	}
	configure := m.Options.Configure
	m.Options.Configure = func(c *node.Config) {
		c.Aggregator.NATS = r.options.NATS
		if configure != nil {
			configure(c)
		}
	}
}

// fleetID derives the fleet's ID from the key in its owner's folder.
func fleetID(dir string) (peer.ID, error) {
	path := filepath.Join(dir, "fleet.key")
	text, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	block, _ := pem.Decode(text)
	if block == nil {
		return "", fmt.Errorf("%s is not a PEM file", path)
	}
	parsed, err := x509.ParsePKCS8PrivateKey(block.Bytes)
	if err != nil {
		return "", err
	}
	raw, _ := parsed.(ed25519.PrivateKey)
	key, err := crypto.UnmarshalEd25519PrivateKey(raw)
	if err != nil {
		return "", err
	}
	return peer.IDFromPrivateKey(key)
}

// Queries returns the furthest plan and epoch of each query that a running
// aggregator knows. Aggregators learn from each other in real time, so any one
// of them may be behind the simulated clock.
func (r *Rig) Queries() ([]wire.QueryStatus, error) {
	var queries []wire.QueryStatus
	for _, m := range r.Aggregators {
		if m.Node == nil {
			continue
		}
		status, err := m.Node.Aggregator.Status()
		if err != nil {
			return nil, err
		}
		for _, q := range status.Queries {
			i := slices.IndexFunc(queries, func(known wire.QueryStatus) bool { return known.ID == q.ID })
			if i < 0 {
				queries = append(queries, q)
				continue
			}
			next := max(queries[i].NextEpoch, q.NextEpoch)
			if q.Plan.Revision > queries[i].Plan.Revision || (q.Plan.Revision == queries[i].Plan.Revision && q.NextEpoch == next) {
				queries[i] = q
			}
			queries[i].NextEpoch = next
		}
	}
	return queries, nil
}

const deletePatience = 20 * time.Second

// deleteStreams has its own context, since it must also run after an interrupt.
func (r *Rig) deleteStreams() error {
	if !r.mayHaveStreams {
		return nil
	}
	r.mayHaveStreams = false
	ctx, cancel := context.WithTimeout(context.Background(), deletePatience)
	defer cancel()
	if err := aggregator.DeleteCluster(ctx, r.fleet, r.options.NATS); err != nil {
		return fmt.Errorf("the streams of fleet %s may be left on the NATS server; delete them there: %w", r.fleet, err)
	}
	return nil
}
