// Package doctor finds what is wrong with a node, and says what to do about it.
package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/node/internal/control"
	"privapprox/node/internal/folder"
	"privapprox/node/internal/run"
	"privapprox/protocol/fleet"
	"privapprox/roles"
)

// The severities, as in node.Severity.
const (
	Fine    = "ok"
	Warning = "warning"
	Problem = "problem"
)

// Finding is the outcome of one check.
type Finding struct{ Check, Severity, Detail, Fix string }

// doctor examines one state folder.
type doctor struct {
	dir      string
	options  folder.Options
	config   *folder.Config
	self     peer.ID
	history  *fleet.History
	running  bool
	contacts []run.Contact
	findings []Finding
}

// Diagnose checks the node of a state folder. What it finds wrong is no error.
func Diagnose(ctx context.Context, dir string, options folder.Options) ([]Finding, error) {
	d := &doctor{dir: dir, options: options}
	var err error
	if d.config, err = folder.ReadConfig(dir); err != nil {
		if _, missing := os.Stat(filepath.Join(dir, folder.ConfigFile)); missing != nil {
			return nil, err
		}
		d.report(Problem, "config", err.Error(), "correct "+folder.ConfigFile+", then run doctor again for the other checks")
		return d.findings, nil
	}
	d.fine("config", "%s is valid, for the role %s", folder.ConfigFile, d.config.Role)
	d.checkKeyModes()
	d.checkDisk()
	if err := d.callPeers(ctx); err != nil {
		d.report(Problem, "folder", err.Error(),
			"put that right, from a backup if a file is lost, then run doctor again for the other checks")
		return d.findings, ctx.Err()
	}
	if d.history.Revoked(d.self) {
		d.report(Problem, "member", "the fleet's owner has revoked this node", "ask for a new invite, and join in a new folder")
	}
	d.checkStart(ctx)
	d.checkNetwork(ctx)
	d.checkClock()
	if d.config.Role == folder.Aggregator {
		d.checkCluster(ctx)
	}
	if d.config.Role == folder.Client {
		d.checkClient(ctx)
	}
	return d.findings, ctx.Err()
}

func (d *doctor) report(severity, check, detail, fix string) {
	d.findings = append(d.findings, Finding{check, severity, detail, fix})
}

func (d *doctor) fine(check, format string, args ...any) {
	d.report(Fine, check, fmt.Sprintf(format, args...), "")
}

// callPeers has a running node make the calls, so that its key is never in
// use twice at once.
func (d *doctor) callPeers(ctx context.Context) error {
	self, err := folder.ReadIdentity(filepath.Join(d.dir, d.config.Role.KeyFile()))
	if err != nil {
		return err
	}
	directory, err := roles.OpenDirectory(d.dir)
	if err != nil {
		return err
	}
	d.self = self.ID
	d.history = directory.History()
	d.contacts, err = control.Ask[[]run.Contact](ctx, d.dir, "peers")
	d.running = err == nil
	if errors.Is(err, control.ErrStopped) {
		var env roles.Env
		if env, err = folder.NewEnv(d.dir, d.config.Role.KeyFile(), d.config, d.options); err == nil {
			d.contacts = run.ContactPeers(ctx, env, d.config.Role)
			err = env.Host.Close()
		}
	}
	// A stopped node's manifests may be behind. These are not stored.
	for _, c := range d.contacts {
		for _, signed := range c.Bulletin.Manifests {
			if newer, err := d.history.With(signed); err == nil {
				d.history = newer
			}
		}
	}
	return err
}

// checkStart rehearses a stopped node's start, and asks a running one about its folder.
func (d *doctor) checkStart(ctx context.Context) {
	switch {
	case d.config.Role == folder.Analyst:
	case d.running:
		d.checkRunningFolder(ctx)
	case !ownsFolder(d.dir):
		// A start makes files, which the node's own user could then not open.
		d.report(Problem, "start", "not checked, since the folder is another user's", "run doctor, and the node, as the owner of "+d.dir)
	default:
		if err := run.Rehearse(d.dir, d.options); err != nil {
			d.report(Problem, "start", "run would refuse: "+err.Error(), "put that right, then run doctor again")
		} else {
			d.fine("start", "run accepts this folder")
		}
	}
}

func ownsFolder(dir string) bool {
	var info syscall.Stat_t
	// The lock is the first file that a node's user makes.
	return syscall.Stat(filepath.Join(dir, "lock"), &info) != nil || int(info.Uid) == os.Geteuid()
}

func (d *doctor) checkRunningFolder(ctx context.Context) {
	var problem string
	switch status, err := run.ReadStatus(ctx, d.dir); {
	case err != nil:
		problem = err.Error()
	case status.Client != nil:
		problem = status.Client.DiskProblem
	case status.Proxy != nil:
		problem = status.Proxy.DiskProblem
	case status.Aggregator != nil:
		problem = status.Aggregator.Problem
	}
	if problem != "" {
		d.report(Problem, "folder", problem, "put that right, then run doctor again")
	}
}

func (d *doctor) checkKeyModes() {
	before := len(d.findings)
	for _, name := range []string{folder.NodeKeyFile, folder.AnalystKeyFile, folder.FleetKeyFile} {
		path := filepath.Join(d.dir, name)
		info, err := os.Stat(path)
		if err != nil && (name == d.config.Role.KeyFile() || !errors.Is(err, fs.ErrNotExist)) {
			d.report(Problem, "keys", err.Error(), "restore it from a backup, or join again in a new folder")
		} else if err == nil && info.Mode().Perm()&0o077 != 0 {
			d.report(Problem, "keys",
				fmt.Sprintf("%s has mode %04o, which opens it to other users", name, info.Mode().Perm()), "chmod 600 "+path)
		}
	}
	if len(d.findings) == before {
		d.fine("keys", "only their owner can read them")
	}
}

func (d *doctor) checkDisk() {
	var disk syscall.Statfs_t
	if err := syscall.Statfs(d.dir, &disk); err != nil {
		d.report(Warning, "disk", "cannot measure free space: "+err.Error(), "check it with df")
		return
	}
	free := int64(disk.Bavail) * int64(disk.Bsize) //nolint:unconvert // the types differ between systems
	const least = 20e6
	const defaultMaxDisk = 1 << 30
	maxDisk := cmp.Or(int64(d.config.Proxy.MaxDisk), defaultMaxDisk)
	detail := fmt.Sprintf("%d MB free", free/1e6)
	switch {
	case free < least:
		d.report(Problem, "disk", "only "+detail, "free some space on the disk that holds "+d.dir)
	case d.config.Role == folder.Proxy && free/2 < maxDisk:
		d.report(Warning, "disk", detail+", and sealing can take twice max_disk",
			"free some space, or lower max_disk in "+folder.ConfigFile)
	default:
		d.fine("disk", "%s", detail)
	}
}
