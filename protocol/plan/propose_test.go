package plan

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/stat/distuv"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
)

func fleetOf(devices ...float64) Fleet { return Fleet{Devices: devices} }

func propose(t *testing.T, budget string, f Fleet) *Proposal {
	t.Helper()
	p, err := Propose(signQuery(t, "30m", budget).Query, f)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestEachLimitSettlesTheRate(t *testing.T) {
	for _, c := range []struct {
		budget string
		fleet  Fleet
		limit  Limit
		tight  func(*Proposal) float64 // the part of the limit that is used
	}{
		{"", fleetOf(1e4), LimitEveryone, func(p *Proposal) float64 { return p.Answers / 1e4 }},
		{"error = 0.03", fleetOf(1e5), LimitError, func(p *Proposal) float64 { return p.FractionError / 0.03 }},
		{"answers = 5000", fleetOf(1e5), LimitAnswers, func(p *Proposal) float64 { return p.Answers / 5000 }},
		{"bytes = '1MB'", fleetOf(1e5), LimitBytes, func(p *Proposal) float64 { return p.Bytes / 1e6 }},
		{"latency = '10s'", Fleet{Devices: []float64{1e6}, Throughput: 1e5}, LimitLatency, func(p *Proposal) float64 { return p.Answers / 5e4 }},
		{"error = 0.5", fleetOf(1e5), LimitMinBatch, func(p *Proposal) float64 { return 30 / (p.Answers - 4*math.Sqrt(p.Answers)) * 0.99 }},
		{"epsilon_zk = 2\nepsilon = 6", fleetOf(1e4), LimitEpsilonZK, func(p *Proposal) float64 {
			zk, _ := p.Randomizer.EpsilonZK(p.S[0].Float())
			return zk / 2
		}},
	} {
		p := propose(t, "[budget]\n"+c.budget, c.fleet)
		if used := c.tight(p); p.Limit != c.limit || used > 1 || used < 0.95 || !p.ClearsMinBatch {
			t.Errorf("%q: limited by %s, using %.4f of it: %+v", c.budget, p.Limit, used, p)
		}
	}
}

// No pair of coins and rate on a grid that keeps to the ceilings does better.
func TestZeroKnowledgePlanIsTheMostAccurate(t *testing.T) {
	q := signQuery(t, "30m", "[budget]\nepsilon_zk = 2\nepsilon = 3").Query
	best := propose(t, "[budget]\nepsilon_zk = 2\nepsilon = 3", fleetOf(1e4))
	m, _ := newModel(q, fleetOf(1e4))
	closest := math.Inf(1)
	for i := range 39 * 39 * 39 {
		s, p, coin := float64(i%39+1)/40, float64(i/39%39+1)/40, float64(i/39/39+1)/40
		other, err := mechanism.New(mechanism.Params{Kind: mechanism.TwoCoin, P: mechanism.ProbOf(p), Q: mechanism.ProbOf(coin)}, 3, 1)
		if err != nil {
			t.Fatal(err)
		}
		if zk, _ := other.EpsilonZK(s); zk <= 2 && other.Epsilon() <= 3 {
			closest = min(closest, m.fractionError([]float64{s}, scheme.Local{Mechanism: other}))
		}
	}
	// The coins are chosen for the mean bucket, and the error is the worst one's.
	if best.FractionError > 1.03*closest || closest > 1.1*best.FractionError {
		t.Errorf("the planner's error is %.5f, and the grid's best %.5f", best.FractionError, closest)
	}
}

func TestSmallStratumIsRaised(t *testing.T) {
	p := propose(t, strata+"[budget]\nerror = 0.05", fleetOf(200, 1e5))
	if small, large := p.S[0].Float(), p.S[1].Float(); 200*small < 50 || large > small/10 || !p.StrataClear || p.FractionError > 0.05 {
		t.Errorf("got %+v", p)
	}
}

func TestEveryRemedyOfARefusalWorks(t *testing.T) {
	const budget = "[budget]\nerror = 0.04\n"
	_, err := Propose(signQuery(t, "30m", budget).Query, fleetOf(1000))
	if !errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), "the best within reach") {
		t.Fatalf("got %v", err)
	}
	offered := func(pattern string) string {
		match := regexp.MustCompile(pattern).FindStringSubmatch(err.Error())
		if match == nil {
			t.Fatalf("no %s in: %v", pattern, err)
		}
		return match[1]
	}
	propose(t, "window = "+offered(`window, ("\w+")`)+"\n"+budget, fleetOf(1000))
	propose(t, budget+offered(`(epsilon = [\d.]+)`), fleetOf(1000))
	propose(t, "[budget]\n"+offered(`(error = [\d.]+)`), fleetOf(1000))
	var devices float64
	if _, err := fmt.Sscan(offered(`devices, (\d+)`), &devices); err != nil {
		t.Fatal(err)
	}
	propose(t, budget, fleetOf(devices))
	for _, impossible := range []string{"answers = 10", "bytes = 100"} {
		if _, err := Propose(signQuery(t, "30m", "[budget]\n"+impossible).Query, fleetOf(1000)); !errors.Is(err, protocol.ErrInvalid) {
			t.Errorf("%s: got %v", impossible, err)
		}
	}
}

// loop plays the aggregator's part: a revision signed after one epoch is in
// force two epochs later.
type loop struct {
	q       *query.Signed
	plans   []*Plan
	recent  []*estimate.Epoch
	epoch   query.Epoch
	random  *rand.Rand
	revised func(*Plan, *Proposal)
}

func (l *loop) step(devices ...float64) (inForce *Plan) {
	for _, p := range l.plans {
		if p.From <= l.plans[0].First+l.epoch {
			inForce = p
		}
	}
	e := &estimate.Epoch{Epoch: l.epoch, S: inForce.S}
	for stratum, s := range inForce.S {
		answers := devices[stratum]
		if s < mechanism.One && answers > 0 {
			answers = distuv.Binomial{N: answers, P: s.Float(), Src: l.random}.Rand()
		}
		e.Panes = append(e.Panes, estimate.Pane{Stratum: stratum, S: s, Answers: int64(answers)})
	}
	e.ApplyMinBatch(30)
	l.recent = append(l.recent[max(0, len(l.recent)+1-Memory):], e)
	next := *l.plans[len(l.plans)-1]
	if p, differs := Revise(l.q.Query, &next, Fleet{}, l.recent, nil); differs {
		next.Revision, next.From, next.Mechanism, next.S = next.Revision+1, next.First+l.epoch+2, p.Mechanism, p.S
		if l.plans = append(l.plans, &next); l.revised != nil {
			l.revised(&next, p)
		}
	}
	l.epoch++
	return inForce
}

func TestFeedbackSettles(t *testing.T) {
	for seed := range uint64(5) {
		q := signQuery(t, "30m", "window = '2h'\n[budget]\nerror = 0.04")
		first, err := First(q, fleetOf(4000), now)
		if err != nil {
			t.Fatal(err)
		}
		l := &loop{q: q, plans: []*Plan{first}, random: rand.New(rand.NewPCG(seed, 0))}
		for _, devices := range []float64{4000, 2000, 20000} {
			m, _ := newModel(q.Query, fleetOf(devices))
			before := len(l.plans)
			for epoch := range 100 {
				got := m.errorAt(floats(l.step(devices).S))
				if epoch >= 8 && (got > 0.04 || got < 0.75*0.04) {
					t.Fatalf("seed %d, %.0f devices: the error is %.4f after %d epochs", seed, devices, got, epoch)
				}
			}
			if revisions := len(l.plans) - before; revisions > 3 {
				t.Errorf("seed %d, %.0f devices: %d revisions in 100 steady epochs", seed, devices, revisions)
			}
		}
	}
}

func TestNoPlanOrRevisionExceedsACeiling(t *testing.T) {
	random := rand.New(rand.NewPCG(7, 7))
	logUniform := func(low, high float64) float64 { return low * math.Pow(high/low, random.Float64()) }
	maybe := func(line string) string { return []string{"", line + "\n"}[random.IntN(2)] }
	var planned, revised int
	for range 150 {
		text := maybe("max_buckets = 2") + maybe(strata) + "[budget]\n" +
			fmt.Sprintf("epsilon = %.3f\n", logUniform(0.3, 12)) +
			maybe(maybe(fmt.Sprintf("epsilon_zk = %.3f", logUniform(0.5, 6)))) +
			maybe(fmt.Sprintf("error = %.3f", logUniform(0.02, 0.4))) +
			maybe(fmt.Sprintf("answers = %.0f", logUniform(100, 1e5))) +
			maybe(fmt.Sprintf("bytes = %.0f", logUniform(2e4, 1e7))) +
			maybe(fmt.Sprintf("latency = '%.0fs'", logUniform(1, 600)))
		q := signQuery(t, "30m", text)
		check := func(p *Plan, expected *Proposal) {
			b := q.Budget
			zk, _ := expected.Randomizer.EpsilonZK(slices.Max(p.S).Float())
			if _, err := Sign(key, q, p); err != nil || expected.Randomizer.Epsilon() > b.Epsilon-0.99e-6 ||
				(b.EpsilonZK != 0 && zk > b.EpsilonZK-0.99e-6) || (b.Latency != 0 && p.Deadlines.Seal >= b.Latency) ||
				(b.Answers != 0 && expected.Answers > float64(b.Answers)) || (b.Bytes != 0 && expected.Bytes > float64(b.Bytes)) {
				t.Fatalf("revision %d of\n%s\nis %+v: %v", p.Revision, text, expected, err)
			}
		}
		f := fleetOf(math.Round(logUniform(100, 1e6)))
		first, err := First(q, f, now)
		if errors.Is(err, protocol.ErrInvalid) {
			continue
		}
		check(first, propose(t, text, f))
		l := &loop{q: q, plans: []*Plan{first}, random: random, revised: check}
		for range 4 {
			devices := []float64{math.Round(logUniform(1, 1e6)) - 1, math.Round(logUniform(1, 1e4)) - 1}
			l.step(devices...)
			l.step(devices...)
		}
		planned, revised = planned+1, revised+len(l.plans)-1
	}
	if planned < 75 || revised < 75 {
		t.Errorf("only %d plans and %d revisions were checked", planned, revised)
	}
}
