package aggregator

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"privapprox/protocol"
	"privapprox/roles/durable"
)

// note is a small file in the state folder, for what must outlive the store.
type note struct {
	Version int `json:"version"`
	Value   any `json:"value"`
}

const noteVersion = 1

func writeNote(path string, value any) error {
	data, err := json.Marshal(note{noteVersion, value})
	if err != nil {
		return err
	}
	return durable.Replace(path, data)
}

// readNote leaves value as it is if there is no such file.
func readNote(path string, value any) (found bool, err error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	n := note{Value: value}
	damage := json.Unmarshal(data, &n)
	if err := protocol.CheckVersion(path, n.Version, noteVersion); err != nil {
		return false, err
	}
	if damage != nil {
		return false, fmt.Errorf("%s: %w", path, damage)
	}
	return true, nil
}

func removeNote(path string) error {
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return durable.SyncFolder(filepath.Dir(path))
}
