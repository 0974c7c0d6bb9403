package client

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"privapprox/roles"
	"privapprox/roles/client/internal/state"
	"privapprox/roles/client/readings"
	"privapprox/roles/internal/link"
)

// member is a device that takes part in every epoch, with or without rows.
type member struct {
	id   string
	slot uint32
}

// roster enrols devices as their IDs appear in the readings.
type roster struct {
	env    roles.Env
	state  *state.State
	source readings.Source
	slots  uint32

	// enrolled and turnedAway are for status, which must not wait for a scan.
	enrolled, turnedAway atomic.Int64

	mu        sync.Mutex
	known     map[string]bool // removed devices too; nil until loaded
	current   []member        // in order of slot; replaced, never changed
	edits     int64           // the state's OutsideEdits when last loaded
	scannedTo time.Time       // rows before it have been searched for new IDs
	scannedAt time.Duration   // running time
}

// fullRosterScans is how often a full roster is searched, only to warn the owner.
const fullRosterScans = 6 * time.Hour

// members enrols the devices that are new, looking back at least to since, and
// returns all that take part. It searches every table of the policy, so that
// when a device enrols does not depend on which table a query reads.
func (r *roster) members(ctx context.Context, policy Policy, since time.Time) ([]member, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	edits, err := r.state.OutsideEdits()
	if err != nil {
		return nil, err
	}
	if r.known == nil || edits != r.edits {
		if err := r.load(); err != nil {
			return nil, err
		}
		r.edits = edits
	}
	full := len(r.current) == int(r.slots)
	if !full || r.scannedTo.IsZero() || r.env.Clock.Running()-r.scannedAt >= fullRosterScans {
		if err := r.scan(ctx, policy, since); err != nil {
			return nil, err
		}
	}
	if r.slots == 1 && len(r.known) == 0 {
		// A lone device needs no ID, and must not wait for its first row.
		return []member{{}}, nil
	}
	return r.current, nil
}

// scan lets go of the lock while it reads, so that no job waits for another's scan.
func (r *roster) scan(ctx context.Context, policy Policy, since time.Time) error {
	now := r.env.Clock.Now()
	since = link.Earliest(since, r.scannedTo)
	r.mu.Unlock()
	seen, unreadable := r.source.Devices(ctx, policy.Tables, since)
	r.mu.Lock()
	if unreadable != nil {
		// Those already enrolled answer all the same, and the SQL meets the same trouble.
		return nil
	}
	r.scannedTo = now
	r.scannedAt = r.env.Clock.Running()
	fresh := slices.DeleteFunc(seen, func(id string) bool { return r.known[id] })
	if len(fresh) == 0 {
		return nil
	}
	turnedAway, err := r.state.Enrol(fresh, r.slots)
	if err != nil {
		return err
	}
	if r.turnedAway.Swap(int64(turnedAway)) == 0 && turnedAway > 0 {
		r.env.Log.Warn("some devices have no slot and take no part; ask for an invite with more --devices",
			"slots", r.slots, "devices_without", turnedAway)
	}
	return r.load()
}

func (r *roster) load() error {
	devices, err := r.state.Roster()
	if err != nil {
		return err
	}
	r.known = make(map[string]bool, len(devices))
	r.current = nil
	for _, device := range devices {
		r.known[device.ID] = true
		if !device.Removed {
			r.current = append(r.current, member{device.ID, uint32(device.Slot)})
		}
	}
	r.enrolled.Store(int64(len(r.current)))
	return nil
}

// devices lists some of the roster's members, in order of slot.
type devices struct {
	slots  []uint32
	ids    []string
	strata []int
}

func (d *devices) add(slot uint32, id string, stratum int) {
	d.slots = append(d.slots, slot)
	d.ids = append(d.ids, id)
	d.strata = append(d.strata, stratum)
}

// only returns those with the given slots, which are in order too.
func (d devices) only(slots []uint32) devices {
	if len(slots) == len(d.slots) {
		return d
	}
	var kept devices
	for i, slot := range d.slots {
		if n := len(kept.slots); n < len(slots) && slots[n] == slot {
			kept.add(slot, d.ids[i], d.strata[i])
		}
	}
	return kept
}

// labels remembers each label's values, by device, as they were last read. A
// database that is locked for a moment must not move devices to another stratum.
type labels struct {
	mu   sync.Mutex
	last map[string]map[string]string
}

func (l *labels) read(ctx context.Context, source readings.Source, name string) map[string]string {
	values, err := source.Labels(ctx, name)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.last == nil {
		l.last = make(map[string]map[string]string)
	}
	if err == nil { // otherwise the SQL meets the same trouble, and reports it
		l.last[name] = values
	}
	return l.last[name]
}
