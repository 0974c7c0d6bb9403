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
type note[Value any] struct {
	Version int   `json:"version"`
	Value   Value `json:"value"`
}

const noteVersion = 1

func writeNote[Value any](path string, value Value) error {
	data, err := json.Marshal(note[Value]{noteVersion, value})
	if err != nil {
		return err
	}
	return durable.Replace(path, data)
}

// readNote leaves value as it is if there is no such file.
func readNote[Value any](path string, value *Value) (found bool, err error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	n := note[*Value]{Value: value}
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
