package client

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"privapprox/protocol/mechanism"
	"privapprox/roles/client/readings"
)

// devices lists some of the roster's members, in order of slot.
type devices struct {
	slots  []uint32
	ids    []string
	strata []int
}

func (d *devices) add(slot uint32, id string, stratum int) {
	d.slots, d.ids, d.strata = append(d.slots, slot), append(d.ids, id), append(d.strata, stratum)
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

// sample tosses each device's coin, with the rate of its stratum. If the database
// cannot be read before ctx ends, it goes by the devices and labels already known.
func (c *Client) sample(ctx context.Context, j job, random *mechanism.Random) (sampled devices, err error) {
	stratumOf := func(string) int { return 0 }
	if strata := j.query.Strata; strata != nil {
		labels := c.labels.read(ctx, c.source, strata.By)
		stratumOf = func(id string) int {
			label, ok := labels[id]
			if !ok {
				label = c.config.Labels[strata.By]
			}
			return j.query.Stratum(label)
		}
	}
	// Rows can arrive long after their time, so look at all that the SQL will see.
	members, err := c.roster.members(ctx, j.policy, j.query.Start(j.epoch).Add(-j.query.Lookback.Std()))
	if err != nil {
		return sampled, fmt.Errorf("cannot keep the roster: %w", err)
	}
	expected := int(float64(len(members)) * slices.Max(j.plan.S).Float())
	sampled = devices{make([]uint32, 0, expected), make([]string, 0, expected), make([]int, 0, expected)}
	for _, m := range members {
		if stratum := stratumOf(m.id); random.Chance(j.plan.S[stratum]) {
			sampled.add(m.slot, m.id, stratum)
		}
	}
	return sampled, nil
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
