package estimate

import (
	"encoding/json"
	"strings"
	"testing"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

// Of two gateways of 5,000, the one whose devices are all in the first bucket is late.
func TestALargeLossIsNotTakenForChance(t *testing.T) {
	pane := cohort{0, sets, 1, [4]int{0, 5000, 0, 0}}.answer(1, mechanism.NewSeededRandom(1))
	for _, population := range []int64{0, 10_000} {
		q := newQuery(3, func(q *query.Query) { q.Population = population })
		w := windowOf(t, q, &Epoch{Panes: []Pane{pane}, Lost: 5000})
		if w.Status != StatusDegraded || !strings.HasPrefix(w.Note, "50% of the answers were lost") {
			t.Errorf("population %d: a fraction of %.3f for 0.5 is %s, with the note %q", population, w.Buckets[0].Fraction, w.Status, w.Note)
		}
		if w := windowOf(t, q, &Epoch{Panes: []Pane{pane}, Lost: 20}); w.Status != StatusOK || w.Note != "" {
			t.Errorf("population %d: a loss well inside the error is %s, with the note %q", population, w.Status, w.Note)
		}
	}
}

func TestAThinPaneOfAnOldRevisionCannotBeSolvedFor(t *testing.T) {
	var published [2]string
	for bit := range published {
		e := sample(0)
		e.Panes = append(e.Panes, Pane{Mechanism: coins, S: mechanism.One / 8, Answers: 1, Ones: []int64{int64(bit), 0, 0}})
		for range 2 {
			// At a quarter of the rate, the answer stands for four of the others.
			if e.ApplyMinBatch(30); len(e.Panes) != 1 || e.Answers != 100 || e.Lost != 4 {
				t.Errorf("got %+v", e)
			}
		}
		published[bit] = string(must(json.Marshal(windowOf(t, newQuery(3, nil), e))))
	}
	if published[0] != published[1] {
		t.Errorf("the windows are\n%s\n%s", published[0], published[1])
	}
}

// 50 answers near the top move the fleet's mean by less than its error, and one group's by three times its own.
func TestALossThatCouldMoveOneGroupDegradesTheWindow(t *testing.T) {
	for lost, want := range map[int64]string{5: StatusOK, 50: StatusDegraded} {
		w := Window{Status: StatusOK, Answers: 16_000, Plan: Plan{S: 1}}
		w.Mean = &Figure{Value: new(1.0), Error: new(0.025)}
		w.Groups = []Group{{Count: 1000, Numbers: Numbers{Mean: &Figure{Value: new(1.0), Error: new(0.1)}}}}
		w.noteLoss(lost, []float64{0, 8})
		if w.Status != want {
			t.Errorf("with %d lost the window is %s: %s", lost, w.Status, w.Note)
		}
	}
}
