package doctor

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"

	"privapprox/node/internal/folder"
	"privapprox/node/internal/run"
)

// checkCluster goes by a running aggregator's own view of NATS.
func (d *doctor) checkCluster(ctx context.Context) {
	if d.config.Aggregator.NATS.URL == "" {
		if n := len(d.history.Latest().Aggregators); n > 1 {
			d.report(Problem, "cluster", fmt.Sprintf("the fleet has %d aggregators, and this one does not use NATS", n),
				"privapprox cluster migrate --nats URL")
		}
		return
	}
	d.checkNATSFiles()
	status, err := run.ReadStatus(ctx, d.dir)
	switch {
	case err != nil:
		d.report(Problem, "cluster", err.Error(), "see the aggregator's log")
		return
	case status.Aggregator == nil || status.Aggregator.Cluster == nil:
		d.report(Warning, "cluster", "not checked, since no aggregator is running here with these settings",
			"start or restart it, and run doctor again")
		return
	}
	c := status.Aggregator.Cluster
	if c.Problem != "" {
		d.report(Problem, "cluster", c.Problem, "check that most of the NATS servers run, with JetStream, "+
			"and check ["+folder.NATSTable+"] in "+folder.ConfigFile+"; proxies keep their runs meanwhile")
		return
	}
	d.fine("cluster", "connected to %s, NATS %s", c.Server, c.Version)
	switch {
	case c.Current < c.Replicas:
		d.report(Warning, "replicas", fmt.Sprintf("only %d of %d are up to date", c.Current, c.Replicas),
			"start the NATS server that is down; it catches up by itself")
	case c.Replicas == 1:
		d.report(Warning, "replicas", "there is one copy, which is lost with its NATS server",
			"to survive that, keep the streams on three servers")
	default:
		d.fine("replicas", "all %d are up to date", c.Replicas)
	}
	d.fine("backlog", "%.1f MB of runs; tasks waiting: %d", float64(c.RunBytes)/1e6, c.Tasks)
}

func (d *doctor) checkNATSFiles() {
	files := folder.NATSFiles(&d.config.Aggregator.NATS)
	for _, key := range slices.Sorted(maps.Keys(files)) {
		path := *files[key]
		secret := key != "ca" && key != "certificate"
		if path == "" {
			continue
		}
		if info, err := os.Stat(path); err != nil {
			d.report(Problem, "cluster", err.Error(), "correct "+folder.NATSTable+"."+key+" in "+folder.ConfigFile)
		} else if secret && info.Mode().Perm()&0o007 != 0 {
			d.report(Warning, "cluster",
				fmt.Sprintf("%s has mode %04o, which opens it to other users", path, info.Mode().Perm()), "chmod 600 "+path)
		}
	}
}
