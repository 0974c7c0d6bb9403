package plan

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
)

func TestACeilingMustLeaveRoomForTheMinimumBatch(t *testing.T) {
	for _, c := range []struct {
		text    string
		ceiling int
	}{
		{"[budget]\nanswers = %v", 45},
		{"[budget]\nbytes = %v", 7000},
		{"[budget]\nerror = 0.3\nanswers = %v", 60},
		{strata + "[budget]\nerror = 0.3\nanswers = %v", 60},
		{strata + "[budget]\nanswers = %v", 100},
		{strata + "[budget]\nerror = 0.3\nanswers = %v", 100},
	} {
		_, err := Propose(signQuery(t, "30m", fmt.Sprintf(c.text, c.ceiling)).Query, fleetOf(1e4))
		advice := regexp.MustCompile(`raise it to (\d+)`).FindStringSubmatch(fmt.Sprint(err))
		if !errors.Is(err, protocol.ErrInvalid) || advice == nil {
			t.Errorf("%q: got %v", c.text, err)
		} else if p := propose(t, fmt.Sprintf(c.text, advice[1]), fleetOf(1e4)); !p.ClearsMinBatch || !p.StrataClear {
			t.Errorf("%q at %s: got %+v", c.text, advice[1], p)
		}
	}
	for _, budget := range []string{"epsilon_zk = 1", "epsilon_zk = 1\nerror = 0.49"} {
		_, err := Propose(signQuery(t, "30m", "window = '1d'\n[budget]\n"+budget).Query, fleetOf(60))
		if !strings.Contains(fmt.Sprint(err), "budget.epsilon_zk leaves room") {
			t.Errorf("%q: got %v", budget, err)
		}
	}
}

func TestASmallFleetIsPlannedInFull(t *testing.T) {
	for _, devices := range []float64{5, 30, 45} {
		if p := propose(t, "[budget]\nanswers = 45", fleetOf(devices)); p.Answers != devices {
			t.Errorf("%.0f devices: got %+v", devices, p)
		}
	}
}

func TestRatesByHandNearTheMinimumBatchAreWarnedOf(t *testing.T) {
	for _, c := range []struct {
		text    string
		devices float64
		biased  bool
	}{{subset, 55, true}, {subset, 1000, false}, {"population = 55\n" + subset, 55, false}, {"", 20, false}} {
		warnings := propose(t, c.text, fleetOf(c.devices)).Warnings(signQuery(t, "30m", c.text).Query)
		if strings.Contains(fmt.Sprint(warnings), "too high") != c.biased {
			t.Errorf("%+v: got %q", c, warnings)
		}
	}
}

func TestTheCensusCountsADroppedPane(t *testing.T) {
	const s = mechanism.One / 4
	e := &estimate.Epoch{S: []mechanism.Prob{s, s}, Panes: []estimate.Pane{{S: s, Answers: 100}, {Stratum: 1, S: s, Answers: 20}}}
	e.ApplyMinBatch(30)
	if got := TakeCensus([]*estimate.Epoch{e}).Devices; len(e.Panes) != 1 || got[0] != 400 || got[1] != 80 {
		t.Errorf("from %d panes the census is %v, want 400 and 80", len(e.Panes), got)
	}
}
