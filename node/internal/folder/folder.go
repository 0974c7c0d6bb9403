// Package folder reads, locks and makes a node's state folder, with its config and keys.
package folder

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/gofrs/flock"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/roles/aggregator"
	"privapprox/roles/durable"
	"privapprox/roles/register"
)

// Files in a state folder.
const (
	ConfigFile     = "config.toml"
	NodeKeyFile    = "node.key"
	AnalystKeyFile = "analyst.key"
	FleetKeyFile   = "fleet.key"
	RequestFile    = "request.txt"
)

// Lock keeps a second node from running on a state folder. The system
// releases the lock when the process ends, however it ends.
func Lock(dir string) (*flock.Flock, error) {
	lock := flock.New(filepath.Join(dir, "lock"))
	locked, err := lock.TryLock()
	if err == nil && !locked {
		err = fmt.Errorf("a node is running from %s already; stop it first, or use another --dir", dir)
	}
	return lock, err
}

// HoldPorts makes a starting node wait for a doctor that tries its folder or its ports.
// It locks the key file, so that doctor adds no file to the folder. Without the
// lock, the worst outcome is a clear error about a folder or a port in use.
func HoldPorts(dir string) (release func()) {
	lock := flock.New(filepath.Join(dir, NodeKeyFile), flock.SetFlag(os.O_RDONLY))
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	_, _ = lock.TryLockContext(ctx, 20*time.Millisecond)
	return func() { _ = lock.Close() }
}

// stateNames is what making a node writes. None may be in the folder before.
var stateNames = []string{
	ConfigFile, NodeKeyFile, AnalystKeyFile, FleetKeyFile, RequestFile, "manifests", "certificate", "certificates.db", "slots.json",
	"policy.toml", "pauses.json", "client.db",
}

// Create fills a new state folder. The folder may exist and hold other
// files, such as readings. If fill fails, what it wrote is taken away again.
func Create(dir string, fill func() error) error {
	if err := durable.MakeFolder(dir); err != nil {
		return err
	}
	lock, err := Lock(dir)
	if err != nil {
		return protocol.Invalidf("%w", err)
	}
	defer lock.Close()
	files, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	if i := slices.IndexFunc(files, func(f fs.DirEntry) bool { return slices.Contains(stateNames, f.Name()) }); i >= 0 {
		return protocol.Invalidf("%s holds a node already (it has %s), and its keys are never overwritten; choose another --dir",
			dir, files[i].Name())
	}
	if err = fill(); err != nil {
		for _, name := range stateNames {
			err = errors.Join(err, os.RemoveAll(filepath.Join(dir, name)))
		}
	}
	return err
}

// CheckNothingLost fails if an aggregator's folder lacks what it once held, until
// Recover. Going on would give out slots, or sign manifests, a second time.
func CheckNothingLost(dir string, history *fleet.History, toIssue bool) error {
	has := func(name string) bool {
		_, err := os.Stat(filepath.Join(dir, name))
		return err == nil
	}
	// A start makes the register, and so does a change to the fleet. An aggregator
	// that joined later has the changes first, and fills its register from the cluster.
	started := slices.ContainsFunc([]string{"aggregator.db", "runs", "cluster.json"}, has)
	changed := history.Latest().Version > 1
	joined := has(RequestFile)
	if joined && !started && toIssue && !has("certificates.db") {
		return errors.New(dir + " does not know yet which slots the fleet has given out; start its aggregator first")
	}
	if err := register.Check(dir, started || (changed && !joined)); err != nil {
		return err
	}
	return aggregator.CheckCurrent(dir)
}

// CreateRegister makes a new fleet's register, so that a missing register always means a loss.
func CreateRegister(dir string) error {
	certificates, err := register.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(certificates.SkipTo(0), certificates.Close())
}
