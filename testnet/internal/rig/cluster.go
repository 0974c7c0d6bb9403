package rig

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"privapprox/node"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator"
)

// joinAggregators fills the fleet's cluster to the size asked for, without starting the new members.
func (r *Rig) joinAggregators() error {
	for len(r.Aggregators) < r.options.Aggregators {
		m := r.newMember(node.RoleAggregator, len(r.Aggregators))
		if err := r.joinServer(m, "", node.JoinOptions{NATS: r.options.NATS.URL}); err != nil {
			return err
		}
		r.Aggregators = append(r.Aggregators, m)
	}
	return nil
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

// configure gives an aggregator the settings that init and join do not take.
func (r *Rig) configure(m *Member) {
	if m.Role != node.RoleAggregator {
		return
	}
	configure := m.Options.Configure
	m.Options.Configure = func(c *node.Config) {
		c.Aggregator.MaxSummedEpsilonPerDay = anySummedEpsilon
		if r.options.NATS.URL != "" {
			c.Aggregator.NATS = r.options.NATS
		}
		if configure != nil {
			configure(c)
		}
	}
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
