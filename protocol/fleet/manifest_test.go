package fleet

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
)

var start = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func hour(n int) time.Time { return start.Add(time.Duration(n) * time.Hour) }

func key(seed byte) crypto.PrivKey {
	k, _, _ := crypto.GenerateEd25519Key(bytes.NewReader(bytes.Repeat([]byte{seed}, 32)))
	return k
}

func id(seed byte) peer.ID {
	p, _ := peer.IDFromPrivateKey(key(seed))
	return p
}

// manifest has one proxy for each letter of operators, with IDs from id(10).
func manifest(version uint64, shares int, operators string) *Manifest {
	addresses := []string{"/ip4/127.0.0.1/tcp/4100"}
	m := &Manifest{
		Name: "test", Version: version, ValidFrom: start, Shares: shares, MinBatch: 1, Policy: SuggestedPolicy{4, 100},
		Aggregators: []Member{{ID: id(1), Addresses: addresses}}, Analysts: []Member{{ID: id(2)}},
	}
	for i, operator := range operators {
		m.Proxies = append(m.Proxies, Member{ID: id(byte(10 + i)), Operator: string(operator), Cell: DefaultCell, Addresses: addresses})
	}
	return m
}

// sign skips the checks, as a faulty owner might.
func sign[Document any](t testing.TB, seed byte, kind protocol.Kind, document *Document) protocol.Signed {
	t.Helper()
	signed, err := protocol.Sign(key(seed), kind, document)
	if err != nil {
		t.Fatal(err)
	}
	return signed
}

func history(t testing.TB, manifests ...*Manifest) *History {
	t.Helper()
	h, err := NewHistory(sign(t, 0, protocol.KindManifest, manifests[0]))
	for _, m := range manifests[1:] {
		if err == nil {
			h, err = h.With(sign(t, 0, protocol.KindManifest, m))
		}
	}
	if err != nil {
		t.Fatal(err)
	}
	return h
}

func TestSharesMustExceedHalfTheProxies(t *testing.T) {
	for k := -1; k <= 5; k++ {
		for p := range 11 {
			if err := manifest(1, k, "abcdefghij"[:p]).Check(); (err == nil) != (k >= 2 && 2*k > p) {
				t.Errorf("k = %d of %d proxies: %v", k, p, err)
			}
		}
	}
	twoCells := manifest(1, 2, "abcabc")
	for i := range 3 {
		twoCells.Proxies[i].Cell = "north"
	}
	if err := twoCells.Check(); err != nil || !slices.Equal(twoCells.Cells(), []string{DefaultCell, "north"}) {
		t.Errorf("the rule is per cell: %v, %v", twoCells.Cells(), err)
	}
}

func TestBrokenManifestsAreNeitherSignedNorAccepted(t *testing.T) {
	h := history(t, manifest(1, 2, "abc"))
	for want, change := range map[string]func(*Manifest){
		"one share is the answer": func(m *Manifest) { m.Shares = 1 },
		"use 2 to 16":             func(m *Manifest) { m.Shares = 17 },
		"different operators":     func(m *Manifest) { *m = *manifest(2, 2, "aaa") },
		"differ only in case":     func(m *Manifest) { m.Proxies[1].Operator = "A" },
		"no space at either end":  func(m *Manifest) { m.Proxies[1].Operator = "a " },
		"names no operator":       func(m *Manifest) { m.Proxies[1].Operator = "" },
		"a cell's name":           func(m *Manifest) { m.Proxies[1].Cell = "" },
		"the fleet's name":        func(m *Manifest) { m.Name = "a\nb" },
		"starts at 1":             func(m *Manifest) { m.Version = 0 },
		"minimum batch":           func(m *Manifest) { m.MinBatch = 0 },
		"suggested ε":             func(m *Manifest) { m.Policy.MaxEpsilonPerDay = 0 },
		"needs an aggregator":     func(m *Manifest) { m.Aggregators = nil },
		"a key has one role":      func(m *Manifest) { m.Proxies[0].ID = id(1) },
		"was revoked":             func(m *Manifest) { m.Revoked = []peer.ID{id(10)} },
		"has 0 addresses":         func(m *Manifest) { m.Proxies[0].Addresses = nil },
		"not a multiaddr":         func(m *Manifest) { m.Proxies[0].Addresses = []string{"host:1"} },
	} {
		m := manifest(2, 2, "abc")
		change(m)
		_, signing := SignManifest(key(0), m)
		_, accepting := h.With(sign(t, 0, protocol.KindManifest, m))
		for _, err := range []error{signing, accepting} {
			if !errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
	}
}

func TestHistoryOnlyMovesForwardWithinItsFleet(t *testing.T) {
	h := history(t, manifest(1, 2, "abc"), manifest(3, 2, "abc"))
	for version := range uint64(3) {
		if _, err := h.With(sign(t, 0, protocol.KindManifest, manifest(version+1, 2, "ab"))); !errors.Is(err, ErrOlder) {
			t.Errorf("version %d after 3: %v", version+1, err)
		}
	}
	if _, err := h.With(sign(t, 9, protocol.KindManifest, manifest(4, 2, "abc"))); err == nil || !strings.Contains(err.Error(), "another fleet") {
		t.Errorf("another key's manifest: %v", err)
	}
	next, err := h.With(sign(t, 0, protocol.KindManifest, manifest(4, 2, "abc")))
	if err != nil || next.Fleet() != id(0) || len(next.After(1)) != 2 || next.After(4) != nil || h.Latest().Version != 3 {
		t.Errorf("extending gave %+v, %v", next, err)
	}
}

func TestARemovalWaitsForValidFromButARevocationDoesNot(t *testing.T) {
	first, second := manifest(1, 2, "abc"), manifest(2, 2, "ab")
	second.ValidFrom = hour(10)
	h, third := history(t, first, second), id(12)
	if _, ok := h.At(start.Add(-1)); ok {
		t.Error("a manifest holds before its valid_from")
	}
	for at, version := range map[time.Time]uint64{start: 1, hour(10).Add(-1): 1, hour(10): 2} {
		m, _ := h.At(at)
		_, wanted := Find(h.ProxiesSince(at), third)
		if m.Version != version || wanted != (version == 1) || h.Serves(third, DefaultCell, at) != (version == 1) {
			t.Errorf("at %s: version %d, third proxy wanted: %t", at, m.Version, wanted)
		}
	}
	if h.Serves(id(10), "north", start) {
		t.Error("a proxy serves another cell")
	}
	second.Revoked, second.Analysts = []peer.ID{third, id(2)}, nil
	h = history(t, first, second)
	if m, _ := h.At(start); len(m.Proxies) != 2 || h.Serves(third, DefaultCell, start) || len(h.ProxiesSince(start)) != 2 || h.IsAnalyst(id(2)) {
		t.Errorf("revoked members still count: %+v", m)
	}
}

// The fuzzer cannot forge a signature, so its payloads are signed for it.
func FuzzManifest(f *testing.F) {
	seed, _ := json.Marshal(manifest(1, 2, "abc"))
	f.Add(seed)
	owner := key(0)
	f.Fuzz(func(t *testing.T, payload []byte) {
		signed, _ := protocol.Sign(owner, protocol.KindManifest, (*json.RawMessage)(&payload))
		h, err := NewHistory(signed)
		if err != nil {
			return
		}
		m, _ := h.At(h.Latest().ValidFrom)
		for _, cell := range m.Cells() {
			if m.Shares < 2 || len(m.Cell(cell)) >= 2*m.Shares {
				t.Errorf("accepted %s", payload)
			}
		}
	})
}
