package plan

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
)

const summedMode = "mode = 'summed'\n"

func proposeOn(t *testing.T, q *query.Query, devices float64, cells int) *Proposal {
	t.Helper()
	p, err := Propose(q, Fleet{Devices: []float64{devices}, Cells: cells})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// An aggregator signs these without the check that Sign makes.
func TestASummedPlanMustKeepToItsQuery(t *testing.T) {
	q, local := signQuery(t, "30m", summedMode), signQuery(t, "30m", "")
	for name, c := range map[string]struct {
		q    *query.Signed
		kind protocol.Kind
		edit func(*Plan)
		want string
	}{
		"honest":         {q, protocol.KindExtendedPlan, func(*Plan) {}, "<nil>"},
		"more noise":     {q, protocol.KindExtendedPlan, func(p *Plan) { p.Mechanism.Variance.Numerator *= 2 }, "<nil>"},
		"less noise":     {q, protocol.KindExtendedPlan, func(p *Plan) { p.Mechanism.Variance.Numerator -= 100 }, "over the budget"},
		"no noise":       {q, protocol.KindExtendedPlan, func(p *Plan) { p.Mechanism.Variance.Numerator = 0 }, "σ²"},
		"no release":     {q, protocol.KindExtendedPlan, func(p *Plan) { p.Deadlines.Release = 0 }, "deadlines"},
		"local":          {q, protocol.KindExtendedPlan, func(p *Plan) { p.Mechanism = first(t, local).Mechanism }, "it is local"},
		"summed":         {local, protocol.KindPlan, func(p *Plan) { p.Mechanism = first(t, q).Mechanism }, "it is summed"},
		"a release":      {local, protocol.KindPlan, func(p *Plan) { p.Deadlines = first(t, q).Deadlines }, "only a summed"},
		"as a plan":      {q, protocol.KindPlan, func(*Plan) {}, "extended plan"},
		"as an extended": {local, protocol.KindExtendedPlan, func(*Plan) {}, "extended plan"},
	} {
		p := first(t, c.q)
		c.edit(p)
		raw, err := protocol.Sign(key, c.kind, p)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := Open(raw, c.q); !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

func TestSummedQueriesAtTheLimitsCanBePlanned(t *testing.T) {
	for _, rest := range []string{
		"budget.epsilon_per_day = 0.01", "budget.epsilon_per_day = 100000", "budget.latency = '2s'", "parameters.s = 0.000001",
	} {
		for _, every := range []string{"1s", "31d"} {
			if _, err := First(signQuery(t, every, summedMode+rest), Fleet{}, now); err != nil {
				t.Errorf("every %s, %q: %v", every, rest, err)
			}
		}
	}
}

func TestEachCellAddsItsNoise(t *testing.T) {
	q := signQuery(t, "30m", summedMode).Query
	for _, cells := range []int{1, 4} {
		for _, devices := range []float64{500, 50_000} {
			p := proposeOn(t, q, devices, cells)
			want := 1.96 * math.Sqrt(float64(cells)*2*157.52*(1-1.0/4))
			if got := p.FractionError * devices; math.Abs(got/want-1) > 0.005 {
				t.Errorf("%v devices in %d cells: ±%.2f devices, want ±%.2f", devices, cells, got, want)
			}
		}
	}
	if !proposeOn(t, q, 100, 3).ClearsMinBatch || proposeOn(t, q, 100, 4).ClearsMinBatch {
		t.Error("each cell must clear the minimum batch by itself")
	}
	if local := signQuery(t, "30m", "").Query; proposeOn(t, local, 100, 4).FractionError != proposeOn(t, local, 100, 1).FractionError {
		t.Error("cells changed a local query's error")
	}
}

func TestSummedBytes(t *testing.T) {
	p := proposeOn(t, signQuery(t, "30m", summedMode).Query, 1000, 1)
	report := p.Scheme.(scheme.Summed).ReportSize()
	// Each of two frames has the headers, a slot and the ID, which the report holds once.
	if want := 1000 * (report - 16 + 2*(4+32+2*(1+len(signer))+30+4+16)); p.Bytes != float64(want) {
		t.Errorf("%v bytes, want %d", p.Bytes, want)
	}
}

func TestASummedTargetIsMetOrItsRemedyWorks(t *testing.T) {
	q := signQuery(t, "30m", summedMode+"budget.error = 0.02").Query
	if p := proposeOn(t, q, 100_000, 1); p.Limit != LimitError || p.FractionError > 0.02 || p.FractionError < 0.0199 {
		t.Errorf("got %+v", p)
	}
	_, err := Propose(q, Fleet{Devices: []float64{1000}})
	_, remedy, _ := strings.Cut(fmt.Sprint(err), "epsilon_per_day = ")
	if _, scanError := fmt.Sscanf(remedy, "%g", &q.Budget.EpsilonPerDay); scanError != nil || strings.Contains(err.Error(), "epsilon =") {
		t.Fatalf("got %v", err)
	}
	proposeOn(t, q, 1000, 1)
	if _, err := Propose(q, Fleet{Shares: 3}); !strings.Contains(fmt.Sprint(err), "2 shares") {
		t.Errorf("with 3 shares: %v", err)
	}
}

func TestReportsMustBeVerifiedInTime(t *testing.T) {
	wide := func(rest string) *query.Query {
		q := signQuery(t, "10s", summedMode+rest).Query
		q.Buckets = make([]query.Bucket, 999)
		return q
	}
	const most = 2.5 / 0.42e-3 // from the seal at 5 s to the exchange at 7.5 s
	for _, cells := range []int{1, 3} {
		p := proposeOn(t, wide(""), 100_000, cells)
		if each := p.Answers / float64(cells); p.Limit != LimitVerification || each > most || each < 0.9*most {
			t.Errorf("%d cells: %.0f answers, limited by %s", cells, p.Answers, p.Limit)
		}
	}
	for _, rest := range []string{"parameters.s = 1", "budget.error = 0.001"} {
		if _, err := Propose(wide(rest), Fleet{Devices: []float64{100_000}}); !strings.Contains(fmt.Sprint(err), "proxies can verify") {
			t.Errorf("%q: got %v", rest, err)
		}
	}
}

func TestFeedbackAllowsForTheBatchesThatItSees(t *testing.T) {
	q := signQuery(t, "30m", summedMode+"budget.error = 0.02")
	f := Fleet{Devices: []float64{100_000}}
	p := proposeOn(t, q.Query, 100_000, 1)
	current := &Plan{Mechanism: p.Mechanism, S: p.S}
	revise := func(batches int64) *Proposal {
		pane := estimate.Pane{Mechanism: p.Mechanism, S: p.S[0], Answers: int64(p.Answers), Batches: batches}
		e := &estimate.Epoch{Answers: pane.Answers, Panes: []estimate.Pane{pane}, S: []mechanism.Prob{pane.S}}
		revised, _ := Revise(q.Query, current, f, []*estimate.Epoch{e}, nil)
		return revised
	}
	if one, nine := revise(1), revise(9); nine.Answers < 1.5*one.Answers || nine.Mechanism != p.Mechanism {
		t.Errorf("one batch gives %+v, and nine %+v", one, nine)
	}
}
