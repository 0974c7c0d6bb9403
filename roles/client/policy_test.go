package client

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
)

func policyOf(t *testing.T, text string) Policy {
	t.Helper()
	p, err := parsePolicy(policyFile, []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func policyPeer(letter string) peer.ID {
	key, _, _ := crypto.GenerateEd25519Key(strings.NewReader(strings.Repeat(letter, 32)))
	id, _ := peer.IDFromPrivateKey(key)
	return id
}

func TestPolicyPermits(t *testing.T) {
	q, err := query.Parse("q.toml", []byte("name = 'n'\nsql = 'SELECT sum(kwh) FROM readings'\nbuckets = ['=a', '=b']\n"+
		"every = '1h'\nlookback = '1h'\n[budget]\nepsilon = 2\n[strata]\nby = 'heating'\nvalues = ['gas']"))
	if err != nil {
		t.Fatal(err)
	}
	proposal, err := plan.Propose(q, plan.Fleet{})
	if err != nil {
		t.Fatal(err)
	}
	m, err := mechanism.New(proposal.Mechanism, len(q.Buckets), q.MaxBuckets)
	if err != nil {
		t.Fatal(err)
	}
	for line, refusal := range map[string]string{
		"max_epsilon_per_answer = 2":    "",
		"max_epsilon_per_answer = 1.99": "max_epsilon_per_answer",
		"max_epsilon_per_answer = 0":    "max_epsilon_per_answer",
		"max_epsilon_per_day = 1.99":    "max_epsilon_per_day",
		"max_epsilon_per_day = 1e300":   "",
		"max_epsilon_total = 2":         "",
		"max_epsilon_total = 1.99":      "max_epsilon_total",
		"max_epsilon_total = 0":         "max_epsilon_total",
		"max_row_age = '2h'":            "",
		"max_row_age = '119m'":          "max_row_age",
		"tables = ['*']":                "",
		"tables = ['other']":            "readings",
		"tables = []":                   "readings",
		"columns = ['readings.kwh']":    "",
		"columns = ['volts']":           "kwh",
		"columns = []":                  "kwh",
	} {
		err := policyOf(t, "public_labels = ['heating']\n"+line).Permits(q, m)
		if (err == nil) != (refusal == "") || (err != nil && !strings.Contains(err.Error(), refusal)) {
			t.Errorf("%s: got %v, want %q", line, err, refusal)
		}
	}
	if err := DefaultPolicy().Permits(q, m); err == nil || !strings.Contains(err.Error(), "public_labels") {
		t.Errorf("a label is public by default: %v", err)
	}
	for _, unset := range []func(*Policy){func(p *Policy) { p.Tables = nil }, func(p *Policy) { p.Columns = nil }} {
		p := policyOf(t, "public_labels = ['*']")
		if unset(&p); p.Permits(q, m) == nil {
			t.Errorf("a nil list allows something: %+v", p)
		}
	}
}

func TestPolicyPinsAnalystsAndProxies(t *testing.T) {
	a, b := policyPeer("a"), policyPeer("b")
	proxies := []fleet.Member{{ID: a, Cell: "x"}, {ID: b, Cell: "x"}, {ID: policyPeer("c"), Cell: "y"}}
	for list, want := range map[string]int{"[]": 0, "['" + a.String() + "']": 1, "['" + peer.ToCid(a).String() + "']": 1, "['*']": 2} {
		p := policyOf(t, "analysts = "+list+"\nproxies = "+list)
		if len(p.trusted(proxies, "x")) != want || (p.permitsAnalyst(a) == nil) != (want > 0) || (p.permitsAnalyst(b) == nil) != (want > 1) {
			t.Errorf("%s does not allow exactly %d", list, want)
		}
	}
}

func TestPolicyFileMistakesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"\nmax_epsilon_per_anwser = 1": "max_epsilon_per_answer",
		"\nmax_epsilon_per_day = -1":   "policy.toml:2",
		"max_epsilon_per_day = nan":    "policy.toml:1",
		"max_epsilon_per_day = inf":    "policy.toml:1",
		"max_epsilon_per_day = '1'":    "policy.toml:1",
		"\nmax_epsilon_total = -1":     "policy.toml:2",
		"max_epsilon_total = nan":      "policy.toml:1",
		"max_row_age = 7":              "policy.toml:1",
		"max_sql_time = '0s'":          "above zero",
		"tables = 'readings'":          "policy.toml:1",
		"proxies = ['alice']":          "not a peer ID",
		"# What this device allows":    "is empty",
		"version = 2":                  "upgrade",
		"":                             "is empty",
		"\ufeff\r\n":                   "is empty",
	} {
		if _, err := parsePolicy(policyFile, []byte(text)); !errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestPolicyFileRoundTrip(t *testing.T) {
	dir := t.TempDir()
	if _, err := ReadPolicy(dir); err == nil {
		t.Error("a missing policy was read")
	}
	want := policyOf(t, "\ufeffmax_epsilon_per_answer = 0.29\r\nanalysts = []\r\ncolumns = ['a\"<é']\r\n")
	if microCap(want.MaxEpsilonPerAnswer) != 290_000 || len(want.Analysts) != 0 || want.MaxEpsilonPerDay != 100 {
		t.Errorf("with a BOM and CRLF: %+v", want)
	}
	if err := want.Write(dir); err != nil {
		t.Fatal(err)
	}
	if (Policy{}).Write(dir) == nil {
		t.Error("wrote a policy that cannot be read")
	}
	if got, err := ReadPolicy(dir); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
}

// strictText is a written policy in which losing any key would allow more.
func strictText(t *testing.T) (Policy, string) {
	t.Helper()
	id := policyPeer("a").String()
	p := policyOf(t, "max_epsilon_per_answer = 1\nmax_epsilon_per_day = 5\nmax_epsilon_total = 25\ntables = []\n"+
		"columns = ['"+lastLine+"']\nmax_row_age = '1h'\nmax_sql_time = '9ms'\nanalysts = ['"+id+"']\nproxies = ['"+id+"']")
	dir := t.TempDir()
	if err := p.Write(dir); err != nil {
		t.Fatal(err)
	}
	text, err := os.ReadFile(filepath.Join(dir, policyFile))
	if err != nil {
		t.Fatal(err)
	}
	return p, string(text)
}

func TestAWrittenPolicyCutAtAnyByteIsRefused(t *testing.T) {
	want, text := strictText(t)
	wide, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\ufeff"+text)))
	for name, saved := range map[string]string{
		"as written":      text,
		"with CRLF":       "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n"),
		"in UTF-16":       string(wide),
		"under a comment": "# Mine.\n" + text,
	} {
		if got := policyOf(t, saved); !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v", name, got)
		}
		for n := range len(saved) {
			got, err := parsePolicy(policyFile, []byte(saved[:n]))
			if !errors.Is(err, protocol.ErrInvalid) && !reflect.DeepEqual(got, want) {
				t.Fatalf("%s, cut to %d bytes: got %+v, %v", name, n, got, err)
			}
			if saved == text && err != nil && !strings.Contains(err.Error(), "so the client answers nothing; restore it") {
				t.Fatalf("cut to %d bytes: %v", n, err)
			}
		}
	}
}

func TestAWrittenPolicyCanBeEditedByHand(t *testing.T) {
	want, text := strictText(t)
	unmarked := strings.NewReplacer(firstLine+"\n", "", "\n"+lastLine+"\n", "").Replace(text)
	if got := policyOf(t, unmarked); !reflect.DeepEqual(got, want) {
		t.Errorf("without both marks, as in earlier releases: %+v", got)
	}
	without := strings.Replace(text, "max_epsilon_per_day = 5.0\n", "", 1)
	if got := policyOf(t, without); got.MaxEpsilonPerDay != 100 {
		t.Errorf("with a key deleted: %+v", got)
	}
	if got := policyOf(t, without+"max_epsilon_per_day = 3\n"); got.MaxEpsilonPerDay != 3 {
		t.Errorf("with a key appended: %+v", got)
	}
}

func FuzzPolicy(f *testing.F) {
	f.Add([]byte("version = 1\nmax_epsilon_per_day = 2.5\nmax_epsilon_total = 9\nanalysts = ['*']\ncolumns = []\nmax_row_age = '2d'"))
	f.Fuzz(func(t *testing.T, text []byte) {
		p, err := parsePolicy(policyFile, text)
		if err != nil && !errors.Is(err, protocol.ErrInvalid) {
			t.Errorf("%v is not marked as invalid input", err)
		}
		if err == nil && (microCap(p.MaxEpsilonPerAnswer) < 0 || min(p.caps().Day, p.caps().Total) < 0 || p.MaxSQLTime <= 0 || p.MaxRowAge < 0) {
			t.Errorf("accepted %+v", p)
		}
	})
}

func TestOnlyGroupLabelsAllowsGroupsByALabel(t *testing.T) {
	label := &query.Query{SQL: "SELECT kwh FROM readings", Groups: &query.Groups{By: "heating"}}
	column := &query.Query{SQL: "SELECT kwh, heating FROM readings", Groups: label.Groups}
	strata := &query.Query{SQL: label.SQL, Strata: &query.Strata{By: "heating"}}
	for _, c := range []struct {
		line    string
		query   *query.Query
		refusal string
	}{
		{"version = 1", label, "group_labels"},
		{"public_labels = ['heating']", label, "group_labels"},
		{"group_labels = ['region']", label, "group_labels"},
		{"group_labels = ['heating']", label, ""},
		{"group_labels = ['*']", strata, "public_labels"},
		{"version = 1", column, ""},
		{"group_labels = ['*']\ncolumns = ['kwh']", column, "heating"},
	} {
		err := policyOf(t, c.line).PermitsRows(c.query)
		if (err == nil) != (c.refusal == "") || (err != nil && !strings.Contains(err.Error(), c.refusal)) {
			t.Errorf("%s, %s: got %v, want %q", c.line, c.query.SQL, err, c.refusal)
		}
	}
}
