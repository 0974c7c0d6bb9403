package sums

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/roles/durable"
)

// marks remembers which epochs were sealed, after their files are gone. Neither
// a clock set back nor a plan with a later seal can then open one again.
type marks struct {
	path string

	mu   sync.Mutex
	file marksFile
}

type marksFile struct {
	Version int `json:"version"`
	// Ends has the end of each query's last sealed epoch. Floor stands for the
	// marks that were dropped for their age, and holds for every query.
	Ends  map[query.ID]time.Time `json:"ends"`
	Floor time.Time              `json:"floor,omitzero"`
}

// markLasts is far longer than any epoch stays open after its end.
const markLasts = 30 * 24 * time.Hour

func readMarks(path string, lost func(error)) (*marks, error) {
	m := &marks{path: path, file: marksFile{Version: formatVersion}}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return m, nil
	} else if err != nil {
		return nil, err
	}
	if err = json.Unmarshal(data, &m.file); err == nil || m.file.Version > formatVersion {
		return m, protocol.CheckVersion(path, m.file.Version, formatVersion)
	}
	// Every marked epoch ended before the file was last written.
	lost(fmt.Errorf("%s: %w: %w", path, errDamaged, err))
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	m.file = marksFile{Version: formatVersion, Floor: info.ModTime()}
	return m, nil
}

// covers reports whether the epoch that ends at some time may have been sealed.
func (m *marks) covers(id query.ID, end time.Time) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return !end.After(m.file.Ends[id]) || !end.After(m.file.Floor)
}

// add marks an epoch, and returns once that is on disk.
func (m *marks) add(id query.ID, end time.Time) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	ends := map[query.ID]time.Time{id: end}
	for other, at := range m.file.Ends {
		switch {
		case end.Sub(at) < markLasts:
			if at.After(ends[other]) {
				ends[other] = at
			}
		case at.After(m.file.Floor):
			m.file.Floor = at
		}
	}
	m.file.Ends = ends
	data, err := json.Marshal(m.file)
	if err != nil {
		return err
	}
	return durable.Replace(m.path, data)
}
