package testnet

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"

	"privapprox/node"
	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/fleet"
	"privapprox/testnet/internal/rig"
)

const targetQuery = `
name    = "level"
sql     = "SELECT max(level) FROM readings"
every   = "1h"
window  = "3h"
buckets = ["[0, 1)", "[1, 2)", "[2, 3)"]
[budget]
error = 0.04
`

func widest(window *estimate.Window) (halfWidth float64) {
	for _, b := range window.Buckets {
		halfWidth = max(halfWidth, b.FractionError)
	}
	return halfWidth
}

func TestErrorReturnsToTargetWhenHalfTheFleetLeaves(t *testing.T) {
	onBothStores(t, rig.Options{MinBatch: 30}, halfTheFleetLeaves)
}

func halfTheFleetLeaves(t *testing.T, f *testFleet) {
	const target, window, leaves, epochs = 0.04, 3, 6, 20
	f.addClient(900)
	leaver := f.addClient(900)
	f.submit(targetQuery)
	if s := f.query.Plan.S[0].Float(); s > 0.4 {
		t.Fatalf("the first plan samples %.2f", s)
	}
	for n := range epochs {
		if n == leaves {
			f.must(leaver.Stop())
		}
		f.run(n)
	}
	var worst float64
	windows := f.windows(epochs)
	for n, w := range windows {
		// A window's own error varies by about 1% with the number of its answers.
		if worst = max(worst, widest(w)*float64(min(n/leaves, 1))); n+1 >= leaves+window+5 && widest(w) > 1.02*target {
			t.Errorf("window %d has an error of %.4f under revision %d", n, widest(w), w.Plan.Revision)
		}
		// Windows that span revisions stay unbiased: 5.9 standard deviations.
		devices := 0.0
		for epoch := max(0, n+1-window); epoch <= n; epoch++ {
			devices += 1800 / float64(1+min(epoch/leaves, 1))
		}
		if b := w.Buckets[0]; math.Abs(b.Count-devices/3) > 3*b.CountError {
			t.Errorf("window %d counts %.0f ± %.0f, want %.0f", n, b.Count, b.CountError, devices/3)
		}
	}
	if revisions := windows[epochs-1].Plan.Revision; worst <= target || revisions < 2 || revisions > 6 {
		t.Errorf("the error peaked at %.4f, over %d revisions", worst, revisions)
	}
}

func TestTargetOutOfReachIsSaid(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{MinBatch: 30})
	f.addClient(90)
	if _, err := f.Analyst.Submit(f.ctx, f.parse(targetQuery)); !errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), "on 90 devices") {
		t.Fatalf("a budget beyond the certified slots got %v", err)
	}
	_, err := f.JoinClient(f.levels(1), 2000) // certified, and never started
	f.must(err)
	f.submit(targetQuery)
	f.run(0, 1, 2)
	queries, err := f.Analyst.List(f.ctx)
	f.must(err)
	if got := queries[0]; !strings.Contains(got.Note, "out of reach") || got.Plan.S[0].Float() != 1 {
		t.Errorf("the note is %q, at s = %v", got.Note, got.Plan.S[0].Float())
	}
	// The running query now knows better than the certificates.
	if _, err := f.Analyst.Submit(f.ctx, f.parse(strings.Replace(targetQuery, `"level"`, `"next"`, 1))); !errors.Is(err, protocol.ErrInvalid) {
		t.Errorf("a second query got %v", err)
	}
}

func TestSmallStratumGetsItsOwnRate(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{MinBatch: 30})
	f.addClient(2400)
	small, err := f.JoinClient(f.levels(60), 60)
	f.must(err)
	small.Options.Configure = func(c *node.Config) { c.Client.Labels = map[string]string{"heating": "electric"} }
	f.must(small.Start())
	f.submit(targetQuery + "[strata]\nby = 'heating'\nvalues = ['electric']")
	f.run(0, 1, 2, 3, 4, 5, 6)
	windows := f.windows(7)
	last := windows[6]
	if len(last.Strata) != 2 || last.Strata[0].S < 2*last.Strata[1].S || last.Strata[0].Answers < 90 {
		t.Errorf("the last window's strata are %+v", last.Strata)
	}
	// The count is unbiased only if each device used its own stratum's rate: 5.9 standard deviations.
	if b := last.Buckets[0]; math.Abs(b.Count-2460) > 3*b.CountError {
		t.Errorf("the last window counts %.0f ± %.0f, want a third of 2,460 devices in 3 epochs", b.Count, b.CountError)
	}
}

func TestQueriesMustFitTheDailyPolicyTogether(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	f.must(errors.Join(f.Owner.Set(node.Rules{Policy: fleet.SuggestedPolicy{MaxEpsilonPerDay: 60}}), f.SpreadManifest(f.ctx)))
	hourly := func(name, every string) string {
		return fmt.Sprintf("name = %q\nsql = 'SELECT 1'\nevery = %q\nbuckets = ['=1']", name, every)
	}
	f.submit(hourly("first", "1h")) // 50 in any 24 hours
	_, err := f.Analyst.Submit(f.ctx, f.parse(hourly("second", "1h")))
	if !errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), `every = "6h"`) || !strings.Contains(err.Error(), "first (50)") {
		t.Fatalf("got %v", err)
	}
	f.submit(hourly("second", "6h"))
}
