package node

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
	"privapprox/roles/durable"
)

// lockFolder keeps a second node from running on a state folder. The system
// releases the lock when the process ends, however it ends.
func lockFolder(dir string) (*flock.Flock, error) {
	lock := flock.New(filepath.Join(dir, "lock"))
	locked, err := lock.TryLock()
	if err == nil && !locked {
		err = fmt.Errorf("a node is running from %s already; stop it first, or use another --dir", dir)
	}
	return lock, err
}

// holdPorts makes a starting node wait for a doctor that tries its folder or its ports.
// It locks the key file, so that doctor adds no file to the folder. Without the
// lock, the worst outcome is a clear error about a folder or a port in use.
func holdPorts(dir string) (release func()) {
	lock := flock.New(filepath.Join(dir, nodeKeyFile), flock.SetFlag(os.O_RDONLY))
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	_, _ = lock.TryLockContext(ctx, 20*time.Millisecond)
	return func() { _ = lock.Close() }
}

// stateNames is what making a node writes. None may be in the folder before.
var stateNames = []string{
	configFile, nodeKeyFile, analystKeyFile, fleetKeyFile, requestFile, "manifests", "certificate", "certificates.db", "slots.json",
	"policy.toml", "pauses.json", "client.db",
}

// createFolder fills a new state folder. The folder may exist and hold other
// files, such as readings. If fill fails, what it wrote is taken away again.
func createFolder(dir string, fill func() error) error {
	if err := durable.MakeFolder(dir); err != nil {
		return err
	}
	lock, err := lockFolder(dir)
	if err != nil {
		return protocol.Invalidf("%w", err)
	}
	defer lock.Close()
	files, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	if i := slices.IndexFunc(files, func(f fs.DirEntry) bool { return slices.Contains(stateNames, f.Name()) }); i >= 0 {
		return protocol.Invalidf("%s holds a node already (it has %s), and its keys are never overwritten; choose another --dir", dir, files[i].Name())
	}
	if err = fill(); err != nil {
		for _, name := range stateNames {
			err = errors.Join(err, os.RemoveAll(filepath.Join(dir, name)))
		}
	}
	return err
}
