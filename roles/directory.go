package roles

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/roles/durable"
	"privapprox/roles/internal/signal"
)

const (
	manifestFolder = "manifests"
	manifestSuffix = ".manifest"
)

// Directory is a node's manifests, one file a version in its state folder.
// Several processes may add to it; Reload picks up what the others added.
type Directory struct {
	folder  string
	adding  sync.Mutex
	history atomic.Pointer[fleet.History]
	changed signal.Signal
}

// CreateDirectory starts a state folder's directory with a trusted manifest.
func CreateDirectory(dir string, first protocol.Signed) (*Directory, error) {
	history, err := fleet.NewHistory(first)
	if err != nil {
		return nil, err
	}
	d := &Directory{folder: filepath.Join(dir, manifestFolder)}
	if err := durable.MakeFolder(d.folder); err != nil {
		return nil, err
	}
	d.history.Store(history)
	return d, durable.Create(filepath.Join(d.folder, manifestName(history)), first)
}

// OpenDirectory reads a state folder's manifests.
func OpenDirectory(dir string) (*Directory, error) {
	d := &Directory{folder: filepath.Join(dir, manifestFolder)}
	if err := d.Reload(); err != nil {
		return nil, err
	}
	if d.History() == nil {
		return nil, fmt.Errorf("%s holds no manifest; restore the folder, or join again in a new one", d.folder)
	}
	return d, nil
}

// History returns the manifests as they stand.
func (d *Directory) History() *fleet.History { return d.history.Load() }

// Watch calls f, which must not block, after each change until stop is called.
func (d *Directory) Watch(f func()) (stop func()) { return d.changed.Watch(f) }

// Add verifies and stores a manifest. One that is not the newest yet seen
// gives an error that matches fleet.ErrOlder.
func (d *Directory) Add(signed protocol.Signed) error {
	return d.update(func(history *fleet.History) (*fleet.History, error) {
		next, err := history.With(signed)
		if err != nil {
			return history, err
		}
		err = durable.Create(filepath.Join(d.folder, manifestName(next)), signed)
		if errors.Is(err, fs.ErrExist) {
			// Another process stored this version first, and its copy stands.
			if history, err = d.readNewer(history); err == nil {
				err = fmt.Errorf("manifest version %d is stored already: %w", next.Latest().Version, fleet.ErrOlder)
			}
		}
		if err != nil {
			return history, err
		}
		return next, nil
	})
}

// Merge adds those of some manifests that are newer than the newest held. It
// fails if one differs from the manifest held under its version.
func (d *Directory) Merge(manifests []protocol.Signed) error {
	for _, signed := range manifests {
		if err := d.Add(signed); !errors.Is(err, fleet.ErrOlder) {
			if err != nil {
				return err
			}
			continue
		}
		m, _, err := protocol.Open[fleet.Manifest](signed, protocol.KindManifest)
		if err != nil {
			return err
		}
		held, later := d.History().After(m.Version-1), d.History().After(m.Version)
		if len(held) > len(later) && !bytes.Equal(held[0], signed) {
			return fmt.Errorf("the fleet key has signed two different manifests as version %d, "+
				"so it was used in two places; keep it in one, "+
				"delete that version and later ones from the folder manifests there, and make the change again", m.Version)
		}
	}
	return nil
}

// Reload reads the manifests that other processes have stored.
func (d *Directory) Reload() error { return d.update(d.readNewer) }

func (d *Directory) update(change func(*fleet.History) (*fleet.History, error)) error {
	d.adding.Lock()
	before := d.History()
	after, err := change(before)
	d.history.Store(after)
	d.adding.Unlock()
	if after != before {
		d.changed.Notify()
	}
	return err
}

// readNewer returns as much of the history as it could read, even with an error.
func (d *Directory) readNewer(history *fleet.History) (*fleet.History, error) {
	files, err := os.ReadDir(d.folder)
	if err != nil {
		return history, err
	}
	for _, file := range files {
		if !strings.HasSuffix(file.Name(), manifestSuffix) || (history != nil && file.Name() <= manifestName(history)) {
			continue
		}
		path := filepath.Join(d.folder, file.Name())
		signed, err := durable.ReadSmall(path)
		if err != nil {
			return history, err
		}
		extend := fleet.NewHistory
		if history != nil {
			extend = history.With
		}
		next, err := extend(signed)
		if err != nil {
			return history, fmt.Errorf("%s: %w", path, err)
		}
		history = next
	}
	return history, nil
}

// manifestName is padded so that names sort as versions do.
func manifestName(h *fleet.History) string {
	return fmt.Sprintf("%020d%s", h.Latest().Version, manifestSuffix)
}
