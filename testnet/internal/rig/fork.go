package rig

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"privapprox/node"
	"privapprox/roles/aggregator"
	"privapprox/testnet/internal/simclock"
)

// Fork copies a new rig, which has no client or query yet, into dir. The
// function that it returns starts the copy as a cluster, once r is closed. Both
// have the same keys and start time, so a query gets the same ID in each, and
// the runs of one are valid in the other.
func (r *Rig) Fork(dir string, nats aggregator.NATS, aggregators int, prepare func(*Member)) (func() (*Rig, error), error) {
	for _, m := range r.Members() {
		if err := m.Stop(); err != nil {
			return nil, err
		}
	}
	if err := os.CopyFS(dir, os.DirFS(r.options.Dir)); err != nil {
		return nil, err
	}
	o := r.options
	o.Dir = dir
	o.NATS = nats
	o.Aggregators = aggregators
	o.Prepare = prepare
	return func() (*Rig, error) {
		fork := &Rig{Clock: simclock.New(o.Start), options: o, fleet: r.fleet}
		if err := fork.reopen(r); err != nil {
			return nil, errors.Join(err, fork.Close())
		}
		return fork, nil
	}, r.StartAll()
}

func (r *Rig) reopen(original *Rig) error {
	copyOf := func(m *Member) *Member {
		twin := r.newMember(m.Role, m.Number)
		twin.ID = m.ID
		r.prepare(twin)
		return twin
	}
	r.Aggregator = copyOf(original.Aggregator)
	r.Aggregators = []*Member{r.Aggregator}
	for _, m := range original.Proxies {
		r.Proxies = append(r.Proxies, copyOf(m))
	}
	// CopyFS makes files readable by all, which a key may not be.
	err := filepath.WalkDir(r.options.Dir, func(path string, _ os.DirEntry, err error) error {
		return errors.Join(err, os.Chmod(path, 0o700)) //nolint:gosec // folders too
	})
	if err != nil {
		return err
	}
	dir := r.Aggregator.Dir
	options := r.Aggregator.Options
	path := filepath.Join(dir, "config.toml")
	config, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if err := os.WriteFile(path, fmt.Appendf(config, "\n[aggregator.nats]\nurl = %q\n", r.options.NATS.URL), 0o600); err != nil {
		return err
	}
	if r.Owner, err = node.OpenOwner(dir, options); err != nil {
		return err
	}
	if err := r.joinAggregators(); err != nil {
		return err
	}
	if r.Analyst, err = node.OpenAnalyst(dir, options); err != nil {
		return err
	}
	if err := r.startCluster(); err != nil {
		return err
	}
	return r.StartAll()
}
