package testnet

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"privapprox/node"
	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/fleet"
	"privapprox/protocol/plan"
	"privapprox/roles"
	"privapprox/roles/client"
	"privapprox/testnet/internal/rig"
)

// cappedFleet suggests a daily ε to its devices.
func cappedFleet(t *testing.T, limit float64, options rig.Options) *testFleet {
	t.Helper()
	f := newTestFleet(t, options)
	f.must(errors.Join(f.Owner.Set(node.Rules{Policy: fleet.SuggestedPolicy{MaxEpsilonPerDay: limit}}), f.SpreadManifest(f.ctx)))
	return f
}

// refusal submits a query that must be refused, and returns a part of the reason.
func (f *testFleet) refusal(text, pattern string) string {
	f.t.Helper()
	_, err := f.Analyst.Submit(f.ctx, f.parse(text))
	match := regexp.MustCompile(pattern).FindStringSubmatch(fmt.Sprint(err))
	if !errors.Is(err, protocol.ErrInvalid) || match == nil {
		f.t.Fatalf("got %v, want a refusal with %s", err, pattern)
	}
	return match[1]
}

func (f *testFleet) stopQuery() {
	f.t.Helper()
	_, err := f.Analyst.Stop(f.ctx, "level")
	f.must(err)
}

func costing(timing, parameters string) string {
	return "name = 'level'\nsql = 'SELECT 1'\nbuckets = ['=1']\n" + timing + "\n[parameters]\n" + parameters
}

func TestAdmissionLeavesHeadroomForSampling(t *testing.T) {
	t.Parallel()
	f := cappedFleet(t, 100, rig.Options{})
	const often, sampled = "every = '15m'", "epsilon = 2\ns = 0.52" // 99.84 on average
	if percent := f.refusal(costing(often, "epsilon = 2"), `sampling (\d+)%`); percent != "36" {
		t.Errorf("the advice is to sample %s%%", percent)
	}
	advice := func(pattern string) string { return f.refusal(costing(often, sampled), pattern) }
	for _, text := range []string{
		costing(advice(`(every = "\w+")`), sampled),
		costing(often+"\n"+advice(`(duration = "\w+")`), sampled),
		costing(often, "s = 0.52\n"+advice(`(epsilon = [\d.]+)`)),
		costing(often, "epsilon = 2\ns = 0."+advice(`sampling (\d+)%`)),
		costing("every = '30m'", "epsilon = 2"),
	} {
		f.submit(text)
		f.stopQuery()
	}
}

// overestimatedFleet has far fewer devices than slots, so feedback wants to sample more.
func overestimatedFleet(t *testing.T) *testFleet {
	f := cappedFleet(t, 30, rig.Options{MinBatch: 30})
	f.addClient(300)
	_, err := f.JoinClient(f.levels(1), 5000) // planned for, and never started
	f.must(err)
	return f
}

func TestFeedbackLeavesHeadroomForSampling(t *testing.T) {
	t.Parallel()
	f := overestimatedFleet(t)
	f.submit(targetQuery)
	f.run(0, 1)
	f.windows(2)
	queries, err := f.Analyst.List(f.ctx)
	f.must(err)
	// There is room for 15 of 25 answers, which the mean would reach at s = 0.6.
	if s := queries[0].Plan.S[0].Float(); plan.AnswersAllowed(25, s) != 15 || s > 0.35 {
		t.Errorf("feedback raised s from %.3f to %.3f", f.query.Plan.S[0].Float(), s)
	}
}

// cappedDevice keeps to a daily ε.
func (f *testFleet) cappedDevice(limit float64) *ownedClient {
	return f.addOwnedClient(1, func(p *client.Policy) { p.MaxEpsilonPerDay = limit })
}

func TestAnEndedQueryCountsUntilItsChargesAgeOut(t *testing.T) {
	t.Parallel()
	f := cappedFleet(t, 12, rig.Options{})
	device := f.cappedDevice(12)
	f.submit(costing("every = '1h'\nduration = '3h'", "epsilon = 4"))
	f.run(0, 1, 2)
	next := costing("every = '4h'", "epsilon = 1.7")
	room, err := time.Parse(time.RFC3339, f.refusal(next, `level \(12\)\. There will be room from (\S+);`))
	f.must(err)
	// The first charge ages out after 25 hours, and an epoch is answered two after the one that it is submitted in.
	if want := firstEpoch.Add(20 * time.Hour); !room.Equal(want) {
		t.Fatalf("there is room from %s, want %s", room, want)
	}
	f.must(f.Clock.Jump(f.ctx, room.Add(-time.Second)))
	f.refusal(next, "(There will be room)")
	f.must(f.Clock.Jump(f.ctx, room))
	f.submit(next)
	f.run(0, 1, 2)
	device.hasSent(6, "with room for every answer")
}

func TestAQueryThatFillsTheDayCanBeReplaced(t *testing.T) {
	t.Parallel()
	f := cappedFleet(t, 14, rig.Options{})
	device := f.cappedDevice(14)
	for range 2 {
		f.submit(costing("every = '4h'", "epsilon = 2"))
		f.run(0, 1, 2, 3, 4, 5, 6)
		f.stopQuery()
	}
	device.hasSent(14, "with room for every answer")
}

// lateClock runs ahead by lag, as the clock seems to for a job that starts late.
type lateClock struct {
	roles.Clock
	lag *atomic.Int64
}

func (c lateClock) Running() time.Duration { return c.Clock.Running() + time.Duration(c.lag.Load()) }

// runWithLateCharge runs some epochs with a device on the default daily cap, which is charged late for the first.
func (f *testFleet) runWithLateCharge(epochs int, late time.Duration) *ownedClient {
	f.t.Helper()
	device, lag := f.cappedDevice(100), new(atomic.Int64)
	device.Options.Clock = lateClock{f.Clock, lag}
	device.restart()
	lag.Store(int64(late))
	for epoch := range epochs {
		f.run(epoch)
		lag.Store(0)
	}
	return device
}

// tooLateToHold is longer than a device holds a charge for the room of an old
// one. Devices of earlier releases hold none, and lose an epoch to any delay.
const tooLateToHold = 40 * time.Second

func TestAnAdmittedQueryHasRoomForALateCharge(t *testing.T) {
	t.Parallel()
	f := cappedFleet(t, 100, rig.Options{})
	f.refusal(costing("every = '30m'", "epsilon = 2.08"), `needs ε = 101.9 .*(epsilon = 2.04) `)
	f.submit(costing("every = '4h'", f.refusal(costing("every = '4h'", "epsilon = 16.6"), `(epsilon = 14.28) `)))
	f.runWithLateCharge(7, tooLateToHold).hasSent(7, "after a late first charge")
}

// admittedAtTheCap runs a query that an earlier release would admit under a cap of 100.
func admittedAtTheCap(t *testing.T, every, epsilon string) *testFleet {
	f := cappedFleet(t, 200, rig.Options{MinBatch: 2})
	f.submit(costing(every, epsilon))
	f.must(f.Owner.Set(node.Rules{Policy: fleet.SuggestedPolicy{MaxEpsilonPerDay: 100}}))
	f.must(f.SpreadManifest(f.ctx))
	return f
}

func TestARunningQueryAtTheCapSurvivesJitter(t *testing.T) {
	t.Parallel()
	f := admittedAtTheCap(t, "every = '30m'", "epsilon = 2.08")
	f.runWithLateCharge(49, time.Millisecond).hasSent(49, "after a late first charge")
}

func TestAnEpochThatTheCapCutShortIsNotOK(t *testing.T) {
	t.Parallel()
	f := admittedAtTheCap(t, "every = '4h'", "epsilon = 16.6")
	f.addOwnedClient(3, nil)
	f.runWithLateCharge(8, tooLateToHold).hasSent(7, "after a late first charge")
	for i, w := range f.windows(8) {
		if short := i == 6; (w.Answers < 4) != short || (w.Status != estimate.StatusOK) != short {
			t.Errorf("window %d is %s with %d answers", i, w.Status, w.Answers)
		}
	}
	queries, err := f.Analyst.List(f.ctx)
	f.must(err)
	if note := queries[0].Note; !strings.Contains(note, "need ε = 116.") {
		t.Errorf("the query's note is %q", note)
	}
}

func TestTheTotalCapOutlastsDaysAndRestarts(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	gateway := f.addOwnedClient(3, func(p *client.Policy) { p.MaxEpsilonTotal = new(5.0) })
	f.submit(costing("every = '1d'", "epsilon = 2"))
	f.run(0, 1, 2)
	gateway.restart()
	f.run(3)
	gateway.hasSent(6, "with room for two answers a device")
	if last := gateway.Node.Client.Status().Queries[0].LastEpoch; last.OverTotal != 3 || last.OverCap != 0 {
		t.Errorf("the last epoch is %+v", last)
	}
	if total := gateway.hasSpent("", 0).Total; math.Abs(total.Epsilon-4) > 1e-4 || math.Abs(*total.Left-1) > 1e-4 {
		t.Errorf("the total is %+v", total)
	}
}

func TestAQueryThatNobodyAnsweredCostsNothing(t *testing.T) {
	t.Parallel()
	f := cappedFleet(t, 12, rig.Options{})
	f.addOwnedClient(1, func(p *client.Policy) { p.MaxEpsilonPerAnswer = 4 })
	f.submit(costing("every = '1h'\nduration = '2h'", "epsilon = 6"))
	f.run(0, 1)
	f.windows(2)
	f.submit(costing("every = '1h'\nduration = '3h'", "epsilon = 4"))
}

func TestFeedbackCountsAnEndedQuery(t *testing.T) {
	t.Parallel()
	f := overestimatedFleet(t)
	f.submit(costing("every = '1h'\nduration = '1h'", "epsilon = 8"))
	f.run(0)
	f.windows(1)
	f.submit(targetQuery)
	f.run(0, 1)
	f.windows(2)
	queries, err := f.Analyst.List(f.ctx)
	f.must(err)
	// Without the ended query there would be room for 15 answers, and with it for 11 until its charge ages out.
	if s := queries[1].Plan.S[0].Float(); s <= f.query.Plan.S[0].Float() || plan.AnswersAllowed(25, s) > 13 {
		t.Errorf("feedback raised s from %.3f to %.3f", f.query.Plan.S[0].Float(), s)
	}
}
