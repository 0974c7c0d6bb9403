package client

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"testing"
	"time"

	"privapprox/protocol/query"
)

func demandOf(t *testing.T, mode, every, latency string, slots uint32) demand {
	t.Helper()
	text := fmt.Appendf(nil, "mode = %q\nname = 'q'\nsql = 'SELECT 1'\nbuckets = ['=1']\nevery = %q\n[budget]\nlatency = %q", mode, every, latency)
	q, err := query.Parse("q.toml", text)
	if err != nil {
		t.Fatal(err)
	}
	_, deadlines, err := likelyPlan(q)
	if err != nil {
		t.Fatal(err)
	}
	return demand{q, deadlines, slots}
}

func TestAllowancesFitOrTheRefusalNamesALatencyThatWould(t *testing.T) {
	random, advice := rand.New(rand.NewPCG(12, 4)), regexp.MustCompile(`; latency = "(\w+)" would do`)
	var admitted, advised, hopeless int
	for range 150 {
		every := []string{"10s", "1m", "30m", "1d", "7d"}[random.IntN(5)]
		slots, queries := 2+random.Uint32N(1<<random.IntN(20)), 1+random.IntN(4)
		mode := []string{query.Local, query.Summed}[random.IntN(2)]
		if mode == query.Summed {
			every = []string{"30m", "1d", "7d"}[random.IntN(3)]
		}
		d := demandOf(t, mode, every, fmt.Sprint(2+random.IntN(20), "s"), slots)
		allowed, err := d.allowance(DefaultPolicy(), queries)
		if err == nil {
			admitted++
			if all := allowed * time.Duration(int(slots)*queries); all > sqlTime(d.deadlines)/2 || allowed < d.ordinary() {
				t.Errorf("%d slots and %d queries get %s each, of %s", slots, queries, allowed, sqlTime(d.deadlines))
			}
		} else if found := advice.FindStringSubmatch(err.Error()); found != nil {
			advised++
			if _, again := demandOf(t, mode, every, found[1], slots).allowance(DefaultPolicy(), queries); again != nil {
				t.Errorf("after %q: %v", err, again)
			}
		} else if hopeless++; demandOf(t, mode, every, "1h", slots).fits(queries) {
			t.Errorf("a long latency would do, but: %v", err)
		}
	}
	if min(admitted, advised, hopeless) < 5 {
		t.Errorf("only %d admitted, %d advised and %d hopeless", admitted, advised, hopeless)
	}
}
