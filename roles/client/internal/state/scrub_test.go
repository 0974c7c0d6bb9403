package state

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"privapprox/protocol/query"
)

func TestDiscardedSharesLeaveNoCopyOnDisk(t *testing.T) {
	c := newClient(t)
	onDisk := func(shares []byte) bool {
		files, err := filepath.Glob(filepath.Join(c.dir, "*"))
		check(t, err)
		for _, file := range files {
			data, err := os.ReadFile(file)
			check(t, err)
			if bytes.Contains(data, shares) {
				return true
			}
		}
		return false
	}
	// A gateway's entry overflows a page.
	for _, devices := range []int{1, 5000} {
		p := newEntry(query.Epoch(devices), unpackSlots(bytes.Repeat([]byte{1}, devices)))
		charge, _ := c.reserve(p.Slots, 1, 10)
		check(t, c.Record(hourly, charge, p))
		shares := p.Answers[:16]
		if !onDisk(shares) {
			t.Fatal("recorded shares are not on disk")
		}
		check(t, c.Discard(p))
		if onDisk(shares) {
			t.Errorf("the discarded shares of %d devices are on disk", devices)
		}
	}
}
