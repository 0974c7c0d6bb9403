package query

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
)

var created = time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)

func identity(t testing.TB, seed byte) (crypto.PrivKey, peer.ID) {
	t.Helper()
	key, _, err := crypto.GenerateEd25519Key(bytes.NewReader(bytes.Repeat([]byte{seed}, 32)))
	if err != nil {
		t.Fatal(err)
	}
	id, err := peer.IDFromPrivateKey(key)
	if err != nil {
		t.Fatal(err)
	}
	return key, id
}

func sign(t testing.TB, analystSeed, fleetSeed byte, text string, now time.Time) *Signed {
	t.Helper()
	key, _ := identity(t, analystSeed)
	_, fleet := identity(t, fleetSeed)
	signed, err := Sign(key, fleet, mustParse(t, text), now)
	if err != nil {
		t.Fatal(err)
	}
	return signed
}

func TestSignedForm(t *testing.T) {
	_, analyst := identity(t, 1)
	_, fleet := identity(t, 2)
	got, err := Open(sign(t, 1, 2, minimal, created).Raw)
	if err != nil || got.Analyst != analyst || got.Fleet != fleet || !got.Created.Equal(created) {
		t.Fatalf("got %+v, %v", got, err)
	}
	want := `{"fleet":"` + fleet.String() + `","created":"2026-01-02T03:04:05Z","query":{"name":"n","sql":"SELECT 1",` +
		`"every":"30m","window":"30m","slide":"30m","buckets":[{"label":"[0, 1)","match":"[0, 1)"},` +
		`{"label":"[1, inf)","match":"[1, inf)"}],"max_buckets":1,"budget":{"epsilon":2,"confidence":0.95}}}`
	if !bytes.HasSuffix(got.Raw, []byte(want)) {
		t.Errorf("the signed form changed: %q", got.Raw)
	}
}

func TestIDs(t *testing.T) {
	id := sign(t, 1, 2, minimal, created).ID
	for name, other := range map[string]*Signed{
		"analyst": sign(t, 3, 2, minimal, created), "fleet": sign(t, 1, 3, minimal, created),
		"query": sign(t, 1, 2, minimal+"invert = true", created), "time": sign(t, 1, 2, minimal, created.Add(1)),
	} {
		if other.ID == id {
			t.Errorf("the ID ignores the %s", name)
		}
	}
	var back ID
	if text, _ := id.MarshalText(); back.UnmarshalText(text) != nil || back != id {
		t.Errorf("%s came back as %s", id, back)
	}
	for _, text := range []string{"", "abcd", id.String() + "00", strings.Repeat("g", 32)} {
		if _, err := ParseID(text); err == nil {
			t.Errorf("ParseID accepted %q", text)
		}
	}
}

func TestOpenChecksWhatWasSigned(t *testing.T) {
	key, fleet := identity(t, 1)
	noCeiling := mustParse(t, minimal)
	noCeiling.Budget.Epsilon = 0
	for want, p := range map[string]*payload{
		"budget.epsilon = 0": {fleet, created, noCeiling},
		"lacks":              {fleet, created, nil},
	} {
		raw, err := protocol.Sign(key, protocol.KindQuery, p)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := Open(raw); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// The fuzzer's payload is signed, so that it gets past the signature check.
func FuzzOpen(f *testing.F) {
	key, fleet := identity(f, 1)
	for _, text := range samples(f) {
		seed, err := json.Marshal(payload{fleet, created, mustParse(f, text)})
		if err != nil {
			f.Fatal(err)
		}
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		raw, err := protocol.Sign(key, protocol.KindQuery, (*json.RawMessage)(&data))
		if err != nil {
			return
		}
		q, err := Open(raw)
		if err != nil {
			return
		}
		if _, err := q.Matcher(); err != nil || q.SlideEpochs() < 1 || q.Start(q.EpochAt(created)).After(created) {
			t.Errorf("opened a query that cannot run: %+v, %v", q.Query, err)
		}
	})
}
