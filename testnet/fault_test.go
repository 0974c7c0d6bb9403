package testnet

import (
	"cmp"
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/protocol/wire"
	"privapprox/testnet/internal/fault"
	"privapprox/testnet/internal/rig"
)

// faultyRun is a replay in which every device answers, with next to no noise,
// and each epoch is a window.
type faultyRun struct {
	Summary
	windows                       []*estimate.Window
	answers, rejected, incomplete int64
}

func runFaulty(t *testing.T, config Config, devices, epochs int, faults ...Fault) faultyRun {
	t.Helper()
	q := DefaultQuery()
	q.Window, q.Slide = q.Every, q.Every
	q.Budget.Epsilon, q.Parameters = 0, &query.Parameters{Mechanism: "subset", Epsilon: 20, S: 1}
	config.Query, config.Data, config.Clients, config.Faults = cmp.Or(config.Query, q), Data{Devices: devices, Epochs: epochs}, 1, faults
	var run faultyRun
	if run.windows, run.Summary = replayAll(t, config); len(run.windows) != epochs {
		t.Fatalf("got %d windows, want %d", len(run.windows), epochs)
	}
	for _, w := range run.windows {
		run.answers, run.rejected, run.incomplete = run.answers+w.Answers, run.rejected+w.Rejected, run.incomplete+w.Incomplete
	}
	return run
}

// countsAreTrue checks that each window has each device's answer, once.
func (r faultyRun) countsAreTrue(t *testing.T, devices int64) {
	t.Helper()
	for i, w := range r.windows {
		if w.Answers != devices || len(w.Buckets) == 0 {
			t.Errorf("window %d is %s with %d answers, want %d", i, w.Status, w.Answers, devices)
		}
		for _, b := range w.Buckets {
			if math.Abs(b.Count-float64(*b.Truth)) > 0.01 {
				t.Errorf("window %d, bucket %s: the count is %.2f, want %d", i, b.Label, b.Count, *b.Truth)
			}
		}
	}
}

// lossIsShown checks windows that have lost a random part of their answers.
func (r faultyRun) lossIsShown(t *testing.T, devices float64) {
	t.Helper()
	for i, w := range r.windows {
		kept, lost := float64(w.Answers), float64(w.Rejected+w.Incomplete)
		if kept+lost != devices {
			t.Errorf("window %d accounts for %v answers, want %v", i, kept+lost, devices)
		}
		for _, b := range w.Buckets {
			// Hoeffding's bound holds without replacement too: over the lost
			// answers, this is exceeded with a chance below 2·e⁻¹⁸.
			truth := float64(*b.Truth)
			if math.Abs(b.Fraction-truth/devices) > 3*math.Sqrt(lost)/kept {
				t.Errorf("window %d, bucket %s: the fraction is %.3f, want about %.3f", i, b.Label, b.Fraction, truth/devices)
			}
			// Capping lone shares takes off only the chance difference between two proxies.
			if b.Count > truth+0.01 || b.CountError < b.Count*lost/kept/2 {
				t.Errorf("window %d, bucket %s: %.1f ± %.1f of %v, with %v answers lost", i, b.Label, b.Count, b.CountError, truth, lost)
			}
		}
	}
}

func (r faultyRun) suspects() (operators []string) {
	for _, p := range r.Proxies {
		if p.Suspect {
			operators = append(operators, p.Operator)
		}
	}
	return operators
}

func TestFaultProxyDownLosesNoAnswer(t *testing.T) {
	t.Parallel()
	run := runFaulty(t, Config{}, 60, 3, ProxyDown)
	run.countsAreTrue(t, 60)
	for i, w := range run.windows {
		if (w.Status == estimate.StatusDegraded) != (i > 0) {
			t.Errorf("window %d is %s; want all but the first degraded", i, w.Status)
		}
	}
}

func TestFaultProxyTamperIsRejectedAndPointedTo(t *testing.T) {
	t.Parallel()
	run := runFaulty(t, Config{}, 1000, 2, ProxyTamper)
	run.lossIsShown(t, 1000)
	if altered := run.Faults[0].Count; altered != run.Proxies[forger].Shares/5 || run.rejected != altered || run.Proxies[forger].Mismatched != altered {
		t.Errorf("%d shares were altered and %d answers rejected; proxies: %+v", altered, run.rejected, run.Proxies)
	}
	if got := run.suspects(); !slices.Equal(got, []string{"operator-1"}) {
		t.Errorf("the suspects are %v, want operator-1", got)
	}
}

func TestFaultProxyTamperBlamesNobodyAtTwoOfTwo(t *testing.T) {
	t.Parallel()
	run := runFaulty(t, Config{Proxies: 2}, 600, 1, ProxyTamper)
	if run.rejected != 120 || run.answers != 480 || run.suspects() != nil {
		t.Errorf("got %d rejected, %d answers and suspects %v, want 120, 480 and none", run.rejected, run.answers, run.suspects())
	}
}

func TestFaultProxyDropWidensErrors(t *testing.T) {
	t.Parallel()
	run := runFaulty(t, Config{}, 1500, 1, ProxyDrop)
	run.lossIsShown(t, 1500)
	if dropped := run.Faults[0].Count; dropped == 0 || run.incomplete != dropped || run.rejected != 0 || run.suspects() != nil {
		t.Errorf("%d shares were dropped; got %d incomplete, %d rejected and suspects %v", dropped, run.incomplete, run.rejected, run.suspects())
	}
}

func TestFaultProxyDropWidensErrorsAtTwoOfTwo(t *testing.T) {
	t.Parallel()
	runFaulty(t, Config{Proxies: 2}, 300, 1, ProxyDrop).lossIsShown(t, 300)
}

func TestFaultProxyReplayRaisesNoCount(t *testing.T) {
	t.Parallel()
	run := runFaulty(t, Config{}, 60, 3, ProxyReplay)
	run.countsAreTrue(t, 60)
	if forged := run.Faults[0].Count; forged == 0 || run.incomplete != forged || !strings.Contains(run.Faults[0].Text, "sent 5 runs again") {
		t.Errorf("got %d incomplete, want %d, after: %s", run.incomplete, forged, run.Faults[0].Text)
	}
	for _, b := range run.windows[2].Buckets {
		if b.CountError > 0.1 {
			t.Errorf("one proxy's inventions widened the error of bucket %s to %.2f", b.Label, b.CountError)
		}
	}
}

func TestFaultClientDuplicateCountsOnce(t *testing.T) {
	t.Parallel()
	run := runFaulty(t, Config{}, 100, 2, ClientDuplicate)
	run.countsAreTrue(t, 100)
	// In each epoch ten devices try three pairs twice, and leave a share at the third proxy.
	if extra := run.Faults[0].Count; extra != 2*10*5 || run.incomplete != 2*10 {
		t.Errorf("got %d extra answers and %d incomplete, want 100 and 20", extra, run.incomplete)
	}
}

func TestFaultClientMalformedIsNotCounted(t *testing.T) {
	t.Parallel()
	run := runFaulty(t, Config{MinBatch: 90}, 100, 1, ClientMalformed)
	run.countsAreTrue(t, 90)
	if run.Faults[0].Count != 10 || run.rejected != 5 || run.incomplete != 0 || !strings.Contains(run.Faults[0].Text, "refused 10 shares") {
		t.Errorf("got %d rejected and %d incomplete, want 5 and 0, after: %s", run.rejected, run.incomplete, run.Faults[0].Text)
	}
	if w := runFaulty(t, Config{MinBatch: 91}, 100, 1, ClientMalformed).windows[0]; w.Status != estimate.StatusTooFew {
		t.Errorf("90 valid answers and a minimum batch of 91 gave a window that is %s", w.Status)
	}
}

func TestFaultRestartLosesAndDoublesNothing(t *testing.T) {
	t.Parallel()
	// 36 even chances give fewer than one restart for each role once in 10⁸ runs.
	run := runFaulty(t, Config{}, 40, 12, Restart)
	run.countsAreTrue(t, 40)
	if run.Faults[0].Count < 3 || run.Answers != 12*40 || run.incomplete != 0 {
		t.Errorf("%d restarts; the summary has %d answers, want 480; %d are incomplete", run.Faults[0].Count, run.Answers, run.incomplete)
	}
}

func TestFaultsCombine(t *testing.T) {
	t.Parallel()
	runFaulty(t, Config{}, 100, 4, ProxyDown, ProxyReplay, ClientDuplicate, ClientMalformed, Restart).countsAreTrue(t, 90)
}

func TestFaultsThatCannotRunAreRefused(t *testing.T) {
	t.Parallel()
	for want, config := range map[string]Config{
		`did you mean "proxy-tamper"?`: {Faults: []Fault{"proxy-tampr"}},
		"use one of proxy-down,":       {Faults: []Fault{"flood"}},
		"use --proxies 4":              {Faults: []Fault{ProxyDown}, Shares: 3},
		"use 10 or more":               {Faults: []Fault{ClientMalformed}, Data: Data{Devices: 9, Epochs: 1}},
	} {
		if _, err := Start(t.Context(), config); !errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want invalid input with %q", err, want)
		}
	}
}

func TestAGatewayThatPoolsItsSlotsStaysWithinItsBound(t *testing.T) {
	t.Parallel()
	const slots, proxies = 7, 3
	for shares, bound := range map[int]int{2: slots * proxies / 2, 3: slots} {
		f := newTestFleet(t, rig.Options{Shares: shares})
		member, err := f.JoinClient(f.levels(slots), slots)
		f.must(err)
		gateway, err := fault.Seize(member)
		f.must(err)
		f.must(member.Start())
		f.submit(sharpQuery)
		f.reach(0, rig.Recorded, rig.Sent)

		m, err := mechanism.New(f.query.Plan.Mechanism, 3, 1)
		f.must(err)
		header := share.Header{Query: f.query.ID, Epoch: f.query.Plan.First, Revision: f.query.Plan.Revision}
		random, offers, verdicts := mechanism.NewRandom(), fault.Offers{}, fault.Verdicts{}
		var answer mechanism.Answer
		// Shares go round the proxies, each into that proxy's next slot, then on
		// into slots beyond the certificate, and then into the used ones again.
		for n := range 4 * bound {
			var route []peer.ID
			for i := range shares {
				route = append(route, f.Proxies[(n*shares+i)%proxies].ID)
			}
			m.Randomize(&answer, mechanism.NewTruth(0), random)
			offers.Add(0, share.Split(nil, header, &answer, 0, shares, random), route)
		}
		for _, list := range offers {
			for i := range list {
				list[i].Slot = uint32(i % (2 * slots))
			}
		}
		f.must(gateway.Send(f.ctx, header, offers, verdicts))
		f.reach(0, rig.Sealed)
		expect(t, f.windows(1)[0], estimate.StatusOK, bound, 0, 0)
		if verdicts[wire.Stored] != slots*proxies || verdicts[wire.Duplicate] == 0 || verdicts[wire.NotCertified] == 0 {
			t.Errorf("with %d shares the verdicts were %v, want %d stored and both refusals", shares, verdicts, slots*proxies)
		}
	}
}
