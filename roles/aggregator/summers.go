package aggregator

import (
	"maps"
	"path/filepath"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/fleet"
	"privapprox/protocol/wire"
)

// summersFile keeps what proxies last said, for those that are down after a restart.
// Without it they are waited for, which is the safe side, so no backup has it.
const summersFile = "summing.json"

// summers knows which proxies take summed work, and how many of their devices allow it.
// A proxy catches up with every aggregator, so each keeps its own.
type summers struct {
	*common
	mu     sync.Mutex
	offers map[string]offer // by peer ID, as text
}

// offer is what a proxy said when it last caught up.
type offer struct {
	Sums    bool         `json:"sums"`
	Consent wire.Consent `json:"consent"`
	// Switched is when Sums was last heard to change.
	Switched time.Time `json:"switched,omitzero"`
}

func openSummers(c *common) *summers {
	s := &summers{common: c, offers: make(map[string]offer)}
	var stored map[string]offer
	if _, err := readNote(filepath.Join(c.env.Dir, summersFile), &stored); err != nil {
		c.env.Log.Warn("cannot read which proxies sum; they will say so again", "reason", err)
		return s
	}
	maps.Copy(s.offers, stored)
	return s
}

func (s *summers) hear(proxy peer.ID, request *wire.CatchUp) {
	if request.Probe {
		return
	}
	const mostSlots = 1 << 32
	heard := offer{Sums: request.Sums, Consent: wire.Consent{
		Given:    min(max(request.Consent.Given, 0), mostSlots),
		Withheld: min(max(request.Consent.Withheld, 0), mostSlots),
	}}
	s.mu.Lock()
	defer s.mu.Unlock()
	before, known := s.offers[proxy.String()]
	heard.Switched = before.Switched
	if known && before.Sums != heard.Sums {
		heard.Switched = s.env.Clock.Now()
	}
	if known && before == heard {
		return
	}
	s.offers[proxy.String()] = heard
	if before.Sums != heard.Sums || !known {
		s.closeAlarm.Wake()
	}
	if err := writeNote(filepath.Join(s.env.Dir, summersFile), s.offers); err != nil {
		s.env.Log.Warn("cannot record which proxies sum; check the disk", "reason", err)
	}
}

// declines reports whether a proxy is known not to sum. One that has never caught up may.
func (s *summers) declines(proxy fleet.Member) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	last, known := s.offers[proxy.ID.String()]
	return known && !last.Sums
}

// switchedAfter returns the proxies that began or ceased to sum after some time.
func (s *summers) switchedAfter(m *fleet.Manifest, t time.Time) (switched []peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, proxy := range m.Proxies {
		if s.offers[proxy.ID.String()].Switched.After(t) {
			switched = append(switched, proxy.ID)
		}
	}
	return switched
}

// consent adds up the cells. A client connects to all of its cell's proxies, so
// the one that sees the most devices speaks for the cell.
func (s *summers) consent(m *fleet.Manifest) (total wire.Consent) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, cell := range m.Cells() {
		var most wire.Consent
		for _, proxy := range m.Cell(cell) {
			if c := s.offers[proxy.ID.String()].Consent; c.Given+c.Withheld > most.Given+most.Withheld {
				most = c
			}
		}
		total.Given += most.Given
		total.Withheld += most.Withheld
	}
	return total
}
