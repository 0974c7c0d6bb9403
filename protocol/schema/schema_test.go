package schema

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
)

const meters = `[[tables]]
name = "readings"
about = "One row a half-hour, the meter's own \U0001F469\u200D\U0001F4BB"
columns = [{ name = "kwh", type = "number", unit = "kWh", range = [0, 8] }, "status"]

[[labels]]
name = "heating"
values = ["electric", "heat-pump"]
`

func asJSON(t *testing.T, s *Schema) string {
	t.Helper()
	text, err := json.Marshal(s)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestMistakesNameTheirLine(t *testing.T) {
	for _, c := range []struct{ old, wrong, want string }{
		{meters, "", "s.toml: the schema has no table"},
		{"unit =", "units =", `s.toml:4: unknown key "units"`},
		{"[0, 8]", "[8, 0]", `s.toml:4: the range of column "kwh"`},
		{"[0, 8]", "[0, nan]", `s.toml:4: the range of column "kwh"`},
		{"[0, 8]", "[0, inf]", `s.toml:4: the range of column "kwh"`},
		{"[0, 8]", "[]", `s.toml:4: the range of column "kwh"`},
		{`"number"`, `"text"`, `s.toml:4: column "kwh" is text`},
		{`"number"`, `"REAL"`, `s.toml:4: column "kwh" has type "REAL"`},
		{`"status"`, `"KWH"`, `s.toml:4: the column "KWH" is listed twice`},
		{`"status"`, `"Device"`, "s.toml:4: no query can read the device's ID"},
		{`"readings"`, `"readings "`, "s.toml:2: the table name"},
		{"One row", `\u001b[2J`, "s.toml:3: tables[0].about must be one line"},
		{`name = "heating"`, "", "s.toml:6: a label has no name"},
		{`"electric"`, `""`, `s.toml:8: value 1 of label "heating"`},
		{"[[tables]]", "version = 2\n[[tables]]", "upgrade privapprox"},
	} {
		_, err := Parse("s.toml", []byte(strings.Replace(meters, c.old, c.wrong, 1)))
		if !errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("with %s: got %v, want %s", c.wrong, err, c.want)
		}
	}
}

func TestOnlyTheFleetKeyPublishesAndTimeNeverGoesBack(t *testing.T) {
	key, _, err := crypto.GenerateEd25519Key(nil)
	if err != nil {
		t.Fatal(err)
	}
	fleet, badKey := peer.IDFromPrivateKey(key)
	s, badFile := Parse("s.toml", []byte(meters))
	if err := errors.Join(badKey, badFile); err != nil {
		t.Fatal(err)
	}
	now := time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)
	first, badFirst := Sign(key, s, nil, now)
	second, badSecond := Sign(key, s, first, now.Add(-time.Hour))
	if err := errors.Join(badFirst, badSecond); err != nil {
		t.Fatal(err)
	}
	opened, err := Open(second.Raw, fleet)
	if err != nil || !opened.Time.After(first.Time) || asJSON(t, &opened.Schema) != asJSON(t, s) {
		t.Errorf("opened %+v, %v", opened, err)
	}
	if _, err := Open(second.Raw, "another fleet"); err == nil {
		t.Error("another fleet took the schema")
	}
}

// FuzzParse checks that whatever is accepted can be printed and set again unchanged.
func FuzzParse(f *testing.F) {
	f.Add([]byte(meters))
	f.Add([]byte("labels = ['a']\n[[tables]]\nname = 't'\n[[tables.columns]]\nname = '°C \"in\"'\nrange = [-1e-9, 1e15]"))
	f.Add([]byte("tables = [{ name = 't', columns = [] }]"))
	f.Fuzz(func(t *testing.T, data []byte) {
		s, err := Parse("s.toml", data)
		if err != nil {
			if !errors.Is(err, protocol.ErrInvalid) {
				t.Fatalf("%v is not marked as bad input", err)
			}
			return
		}
		text, err := s.TOML()
		if err != nil {
			t.Fatal(err)
		}
		again, err := Parse("again.toml", text)
		if err != nil || asJSON(t, again) != asJSON(t, s) {
			t.Fatalf("%s came back as %+v, %v", text, again, err)
		}
	})
}
