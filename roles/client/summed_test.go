package client

import (
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/summed"
	"privapprox/roles/client/internal/outbox"
)

func proxiesOf(t testing.TB, operators ...string) (proxies []fleet.Member) {
	for _, operator := range operators {
		key, _, _ := crypto.GenerateEd25519Key(rand.Reader)
		id, err := peer.IDFromPrivateKey(key)
		if err != nil {
			t.Fatal(err)
		}
		proxies = append(proxies, fleet.Member{ID: id, Operator: operator})
	}
	return proxies
}

func summedPlan(t testing.TB, buckets int, budget string) (*query.Query, *summed.Mechanism, plan.Deadlines) {
	labels := make([]string, buckets)
	for i := range labels {
		labels[i] = fmt.Sprint("=", i)
	}
	const text = "name = 'q'\nmode = 'summed'\nevery = '30m'\nsql = 'SELECT 1'\nbuckets = %s\n[budget]\n%s"
	q, err := query.Parse("q.toml", fmt.Appendf(nil, text, tomlList(labels), budget))
	if err != nil {
		t.Fatal(err)
	}
	s, deadlines, err := likelyPlan(q)
	if err != nil {
		t.Fatal(err)
	}
	return q, s.(scheme.Summed).Mechanism, deadlines
}

func TestConsentNamesEachProxyAndItsOperator(t *testing.T) {
	id := proxiesOf(t, "a")[0].ID
	for text, want := range map[string]string{
		`summing_proxies = ["*"]`:                                                      `cannot hold "*"`,
		`summing_proxies = [{id = "*", operator = "a"}]`:                               `cannot hold "*"`,
		`summing_proxies = [{id = "x", operator = "a"}]`:                               "not a peer ID",
		`summing_proxies = ["ID"]`:                                                     "has no operator",
		`summing_proxies = [{id = "ID", operator = "a"}, {id = "ID", operator = "b"}]`: "twice",
		`max_summed_epsilon_per_day = nan`:                                             "0 or more",
		`max_summed_epsilon_total = -1`:                                                "0 or more",
	} {
		_, err := parsePolicy("p", []byte("\n"+strings.ReplaceAll(text, "ID", id.String())))
		if err == nil || !strings.HasPrefix(err.Error(), "p:2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q at line 2", text, err, want)
		}
	}
}

// An older release refuses a key that it does not know.
func TestOnlyAPolicyThatUsesSummingHasItsKeys(t *testing.T) {
	consenting := DefaultPolicy()
	consenting.AllowSummed(&fleet.Manifest{Proxies: proxiesOf(t, `the "100%" club`, "Zoë")}, "")
	consenting.MaxSummedEpsilonTotal = new(3.5)
	for keys, policy := range map[int]Policy{0: DefaultPolicy(), 3: consenting} {
		dir := t.TempDir()
		if err := policy.Write(dir); err != nil {
			t.Fatal(err)
		}
		text, _ := os.ReadFile(filepath.Join(dir, policyFile))
		got, err := ReadPolicy(dir)
		if err != nil || !reflect.DeepEqual(got, policy) || len(regexp.MustCompile(`(?m)^\w*summ`).FindAll(text, -1)) != keys {
			t.Errorf("want %d keys, and to read back %+v; got %+v, %v from\n%s", keys, policy, got, err, text)
		}
	}
}

func TestAGatewayRefusesWhatItCannotShardAndItsCuresWork(t *testing.T) {
	for _, c := range []struct {
		buckets      int
		slots        uint32
		budget, want string
	}{
		{10, 100_000, "", ""},
		{10, 200_000, "", "too large"},
		{1000, 1, "latency = '2s'", ""},
		{1000, 2000, "latency = '30s'", "latency = "},
		{1000, 6000, "", "too little time"},
	} {
		q, m, d := summedPlan(t, c.buckets, c.budget)
		own := loadOf(q, m, d)
		err := own.fits(load{}, c.slots, q, d)
		if (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
			t.Fatalf("%+v: got %v", c, err)
		}
		if err == nil {
			continue
		}
		most, _ := strconv.Atoi(regexp.MustCompile(`at most (\d+) slots`).FindStringSubmatch(err.Error())[1])
		if own.fits(load{}, uint32(most), q, d) != nil || own.fits(load{}, uint32(most+1), q, d) == nil {
			t.Errorf("%v: that is not the most slots that fit", err)
		}
		if own.fits(own, uint32(most), q, d) == nil {
			t.Errorf("%+v: a second query fits a full gateway", c)
		}
		if latency := regexp.MustCompile(`latency = "\w+"`).FindString(err.Error()); latency != "" {
			q, m, d = summedPlan(t, c.buckets, latency)
			if err := loadOf(q, m, d).fits(load{}, c.slots, q, d); err != nil {
				t.Errorf("with %s: %v", latency, err)
			}
		}
	}
}

// BenchmarkSharding reports the time taken over the time that a gateway allows for.
func BenchmarkSharding(b *testing.B) {
	proxies := proxiesOf(b, "a", "b")
	pair := summed.Consent{proxies[0].ID: "a", proxies[1].ID: "b"}.Pairs(proxies, 0)[0]
	for _, buckets := range []int{10, 100, 1000} {
		b.Run(fmt.Sprint(buckets), func(b *testing.B) {
			q, m, d := summedPlan(b, buckets, "")
			j := job{query: &query.Signed{Query: q}, plan: &plan.Signed{Raw: make([]byte, 256)}, pair: pair}
			truths := make([]mechanism.Truth, 100)
			b.ReportAllocs()
			for b.Loop() {
				if err := (summing{m}).encode(j, new(outbox.Entry), devices{}, truths, mechanism.NewRandom()); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*len(truths))/float64(loadOf(q, m, d).time), "of-allowed")
		})
	}
}
