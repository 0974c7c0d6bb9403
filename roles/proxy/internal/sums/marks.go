package sums

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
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
	// Sealed has each query's sealed epochs. Old has those that were dropped from
	// it for their age, and holds for every query.
	Sealed map[query.ID]spans `json:"sealed"`
	Old    spans              `json:"old,omitempty"`
}

const (
	// markLasts is far longer than any epoch stays open after its end.
	markLasts = 30 * 24 * time.Hour
	maxSpans  = 16
)

// span covers the epochs that end after From, and no later than To.
type span struct {
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
}

// spans are apart and in order. The gaps keep an epoch that was sealed under a
// clock far ahead from closing all those before it.
type spans []span

func (s spans) cover(end time.Time) bool {
	return slices.ContainsFunc(s, func(x span) bool { return end.After(x.From) && !end.After(x.To) })
}

// with never uncovers an epoch. To stay within maxSpans it closes the shortest gap.
func (s spans) with(added span) (merged spans) {
	all := append(slices.Clone(s), added)
	slices.SortFunc(all, func(a, b span) int { return a.From.Compare(b.From) })
	for _, x := range all {
		if last := len(merged) - 1; last < 0 || x.From.After(merged[last].To) {
			merged = append(merged, x)
		} else if x.To.After(merged[last].To) {
			merged[last].To = x.To
		}
	}
	if len(merged) <= maxSpans {
		return merged
	}
	gapBefore := func(i int) time.Duration { return merged[i].From.Sub(merged[i-1].To) }
	shortest := 1
	for i := 2; i < len(merged); i++ {
		if gapBefore(i) < gapBefore(shortest) {
			shortest = i
		}
	}
	merged[shortest-1].To = merged[shortest].To
	return slices.Delete(merged, shortest, shortest+1)
}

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
	m.file = marksFile{Version: formatVersion, Old: spans{{To: info.ModTime()}}}
	return m, nil
}

// covers reports whether the epoch that ends at some time may have been sealed.
func (m *marks) covers(id query.ID, end time.Time) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.file.Sealed[id].cover(end) || m.file.Old.cover(end)
}

// add marks an epoch, and returns once that is on disk.
func (m *marks) add(id query.ID, epoch span) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	sealed := make(map[query.ID]spans)
	for other, marked := range m.file.Sealed {
		for _, x := range marked {
			if epoch.To.Sub(x.To) < markLasts {
				sealed[other] = append(sealed[other], x)
			} else {
				m.file.Old = m.file.Old.with(x)
			}
		}
	}
	sealed[id] = sealed[id].with(epoch)
	m.file.Sealed = sealed
	data, err := json.Marshal(m.file)
	if err != nil {
		return err
	}
	return durable.Replace(m.path, data)
}
