package plan

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

// roundingSlack is how far a plan's a may be from the one that [parameters] give, in units of 2⁻³².
const roundingSlack = 2

const (
	twoCoin = "[parameters]\ns = 0.6\np = 0.9\nq = 0.6\n"
	subset  = "[parameters]\ns = 0.6\nepsilon = 2\n"
	strata  = "[strata]\nby = 'h'\nvalues = ['a']\n"
)

var (
	now       = time.Date(2026, 1, 2, 3, 0, 0, 0, time.UTC)
	key, _, _ = crypto.GenerateEd25519Key(bytes.NewReader(make([]byte, 32)))
	signer, _ = peer.IDFromPrivateKey(key)
)

func signQuery(t testing.TB, every, rest string) *query.Signed {
	t.Helper()
	q, err := query.Parse("query.toml", []byte("name = 'n'\nsql = 'SELECT 1'\nbuckets = ['=a', '=b', '=c']\nevery = '"+every+"'\n"+rest))
	if err != nil {
		t.Fatal(err)
	}
	signed, err := query.Sign(key, signer, q, now)
	if err != nil {
		t.Fatal(err)
	}
	return signed
}

func first(t testing.TB, q *query.Signed) *Plan {
	t.Helper()
	p, err := First(q, Fleet{}, now)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestFirstPlanOpens(t *testing.T) {
	q := signQuery(t, "30m", "duration = '61m'")
	p := first(t, q)
	if !q.Start(p.First).Equal(now.Add(30*time.Minute)) || p.From != p.First || p.Until != p.First+3 || p.Revision != 1 {
		t.Errorf("got %+v", p)
	}
	signed, err := Sign(key, q, p)
	if err != nil {
		t.Fatal(err)
	}
	opened, err := Open(signed.Raw, q)
	if err != nil || !reflect.DeepEqual(opened.Plan, p) || opened.Aggregator != signer {
		t.Fatalf("got %+v, %v", opened, err)
	}
	if micro := opened.Randomizer.MicroEpsilon(); micro > 2e6 || micro < 2e6-100 {
		t.Errorf("the default budget of 2 gave %d micro-ε", micro)
	}
	if id, err := QueryOf(signed.Raw); err != nil || id != q.ID {
		t.Errorf("QueryOf = %s, %v", id, err)
	}
	p.Revision, p.Until = 2, p.First-1
	if _, err := Sign(key, q, p); err != nil {
		t.Errorf("a stop before the first epoch: %v", err)
	}
	if _, err := First(q, Fleet{}, now.Add(2*time.Hour)); !errors.Is(err, protocol.ErrInvalid) {
		t.Errorf("a stale query: got %v, want invalid input", err)
	}
}

func TestProposeWithoutAFleet(t *testing.T) {
	of := mechanism.ProbOf
	for _, c := range []struct {
		rest string
		kind mechanism.Kind
		q    mechanism.Prob
		s    []mechanism.Prob
	}{
		{"", mechanism.Subset, 0, []mechanism.Prob{mechanism.One}},
		{subset + strata, mechanism.Subset, 0, []mechanism.Prob{of(0.6), of(0.6)}},
		{strata + "s = [1, 0.25]", mechanism.Subset, 0, []mechanism.Prob{mechanism.One, 1 << 30}},
		{twoCoin, mechanism.TwoCoin, of(0.6), []mechanism.Prob{of(0.6)}},
		{"invert = true\n[parameters]\np = 0.5\nq = 0.75", mechanism.TwoCoin, 1 << 30, []mechanism.Prob{mechanism.One}},
	} {
		p, err := Propose(signQuery(t, "30m", c.rest).Query, Fleet{})
		if err != nil || p.Mechanism.Kind != c.kind || p.Mechanism.Q != c.q || !slices.Equal(p.S, c.s) {
			t.Errorf("%q: got %+v, %v", c.rest, p, err)
		}
	}
}

func TestQueriesAtTheLimitsCanBePlanned(t *testing.T) {
	for _, rest := range []string{
		"[budget]\nepsilon = 0.01", "[budget]\nepsilon = 20", "max_buckets = 3\n[budget]\nepsilon = 0.01",
		"max_buckets = 3\n[budget]\nepsilon = 20", "[parameters]\nepsilon = 0.01\ns = 0.000001", "[parameters]\nepsilon = 20",
		"[parameters]\np = 0.000001\nq = 0.999999", "[parameters]\np = 0.999999\nq = 0.000001",
		"duration = '3660d'\n[budget]\nlatency = '1s'",
	} {
		if _, err := First(signQuery(t, "1s", rest), Fleet{}, now); err != nil {
			t.Errorf("%q: %v", rest, err)
		}
	}
}

func TestDefaultDeadlines(t *testing.T) {
	const ms = protocol.Duration(time.Millisecond)
	for _, c := range []struct {
		every, rest string
		want        Deadlines
	}{
		{"1s", "", Deadlines{Evaluate: 250 * ms, SendFrom: 875 * ms, SendUntil: 1750 * ms, Seal: 2500 * ms}},
		{"20s", "", Deadlines{Evaluate: 1000 * ms, SendFrom: 3500 * ms, SendUntil: 7000 * ms, Seal: 10_000 * ms}},
		{"1d", "[budget]\nlatency = '1h'", Deadlines{Evaluate: 12_000 * ms, SendFrom: 42_000 * ms, SendUntil: 84_000 * ms, Seal: 120_000 * ms}},
		{"1d", "[budget]\nlatency = '1s'", Deadlines{Evaluate: 80 * ms, SendFrom: 280 * ms, SendUntil: 560 * ms, Seal: 800 * ms}},
	} {
		if got := first(t, signQuery(t, c.every, c.rest)).Deadlines; got != c.want {
			t.Errorf("every %s, %q: got %v, want %v", c.every, c.rest, got, c.want)
		}
	}
}

// refusals returns what Sign says of p, and what Open says once p is signed unchecked.
func refusals(t *testing.T, q *query.Signed, p *Plan) []error {
	t.Helper()
	raw, err := protocol.Sign(key, protocol.KindPlan, p)
	if err != nil {
		t.Fatal(err)
	}
	_, signErr := Sign(key, q, p)
	_, openErr := Open(raw, q)
	return []error{signErr, openErr}
}

func TestPlanMustKeepToItsQuery(t *testing.T) {
	const day = "duration = '1d'"
	for _, c := range []struct {
		rest, want string
		change     func(*Plan)
	}{
		{"", "is for query", func(p *Plan) { p.Query[0]++ }},
		{"", "numbered from 1", func(p *Plan) { p.Revision = 0 }},
		{"", "before the query's first", func(p *Plan) { p.From-- }},
		{"", "outside the years", func(p *Plan) { p.From = math.MaxInt64 }},
		{day, "outside the years", func(p *Plan) { p.First = math.MinInt64 }},
		{day, "longer than", func(p *Plan) { p.Until = 0 }},
		{day, "longer than", func(p *Plan) { p.Until++ }},
		{day, "too long after", func(p *Plan) { p.First += 3; p.From += 3 }},
		{"", "deadlines", func(p *Plan) { p.Deadlines.SendFrom = p.Deadlines.Evaluate }},
		{"", "deadlines", func(p *Plan) { p.Deadlines.SendFrom = p.Deadlines.SendUntil }},
		{"", "deadlines", func(p *Plan) { p.Deadlines.Seal = p.Deadlines.SendUntil }},
		{"", "deadlines", func(p *Plan) { p.Deadlines.Seal = maxSeal + 1 }},
		{"", "200ms apart", func(p *Plan) { p.Deadlines.SendFrom = p.Deadlines.Evaluate + leastGap - 1 }},
		{"", "200ms apart", func(p *Plan) { p.Deadlines.SendFrom = p.Deadlines.SendUntil - 1 }},
		{"", "200ms apart", func(p *Plan) { p.Deadlines.Seal = p.Deadlines.SendUntil + 1 }},
		{"[budget]\nlatency = '10s'", "latency", func(p *Plan) { p.Deadlines.Seal *= 2 }},
		{strata, "1 sampling rates for 2", func(p *Plan) { p.S = p.S[:1] }},
		{"", "sampling rate", func(p *Plan) { p.S[0] = 0 }},
		{twoCoin, "sampling rate", func(p *Plan) { p.S[0]++ }},
		{strata + "s = [1, 0.5]", "sampling rate", func(p *Plan) { p.S[1]++ }},
		{"", "over the budget's 2", func(p *Plan) { p.Mechanism.A += 1 << 12 }},
		{twoCoin, "[parameters]", func(p *Plan) { p.Mechanism.P++ }},
		{twoCoin, "[parameters]", func(p *Plan) { p.Mechanism.Q-- }},
		{subset, "[parameters]", func(p *Plan) { p.Mechanism.A += roundingSlack + 1 }},
	} {
		q := signQuery(t, "30m", c.rest)
		p := first(t, q)
		c.change(p)
		for _, err := range refusals(t, q, p) {
			if err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("%q: got %v, want %q", c.rest, err, c.want)
			}
		}
	}
}

// With p = 0.9 and q = 0.6, ε_zk is 3.5264 at s = 0.6.
func TestZeroKnowledgeCeiling(t *testing.T) {
	q := signQuery(t, "30m", strata+"[budget]\nepsilon = 6\nepsilon_zk = 3.53")
	p := first(t, signQuery(t, "30m", strata+twoCoin))
	p.Query = q.ID
	for s, allowed := range map[float64]bool{0.1: true, 0.6: true, 0.61: false, 1: false} {
		p.S[1] = mechanism.ProbOf(s)
		for _, err := range refusals(t, q, p) {
			if (err == nil) != allowed {
				t.Errorf("s = %v: got %v", s, err)
			}
		}
	}
	p = first(t, signQuery(t, "30m", strata+subset))
	p.Query = q.ID
	if _, err := Sign(key, q, p); err == nil || !strings.Contains(err.Error(), "needs two-coin") {
		t.Errorf("subset under epsilon_zk: got %v", err)
	}
}

// The fuzzer's payload is signed, so that it gets past the signature check.
func FuzzOpen(f *testing.F) {
	q := signQuery(f, "30m", "duration = '1d'\n"+strata)
	seed, err := json.Marshal(first(f, q))
	if err != nil {
		f.Fatal(err)
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		raw, err := protocol.Sign(key, protocol.KindPlan, (*json.RawMessage)(&data))
		if err != nil {
			return
		}
		p, err := Open(raw, q)
		if err == nil && (p.Randomizer.Epsilon() > 2 || len(p.S) != 2 || q.Start(p.Until).Sub(q.Start(p.First)) > 24*time.Hour) {
			t.Errorf("opened a plan that breaks its query: %s", data)
		}
	})
}
