package estimate

import (
	"encoding/json"
	"fmt"
	"testing"

	"privapprox/protocol/mechanism"
)

// withPane is sample(1) and a second stratum's pane, whose first bit has so many ones.
func withPane(answers, ones int64) *Epoch {
	e := sample(1)
	e.S = append(e.S, mechanism.One)
	e.Answers += answers
	e.Panes = append(e.Panes, Pane{Stratum: 1, Mechanism: coins, S: mechanism.One, Answers: answers, Ones: []int64{ones, 0, 0}})
	return e
}

func TestAThinPaneIsDropped(t *testing.T) {
	for answers, want := range map[int64]string{0: "ok 200 0", 1: "degraded 200 1", 29: "degraded 200 29", 30: "ok 230 0"} {
		e := withPane(answers, 0)
		for range 2 {
			e.ApplyMinBatch(30)
			w := windowOf(t, newQuery(3, stratify), sample(0), e)
			if got := fmt.Sprint(w.Status, " ", w.Answers, w.AnswersDropped); got != want || len(w.Strata) != 2 {
				t.Errorf("a stratum of %d gave %s and %d strata, want %s and 2", answers, got, len(w.Strata), want)
			}
		}
	}
	both := withPane(100, 0)
	if both.ApplyMinBatch(101); !both.Omitted || both.Panes != nil || both.Answers != 200 {
		t.Errorf("two thin strata left %+v", both)
	}
}

// Nothing can be solved for that leaves no trace: the window is the same, byte
// for byte, whatever the stratum's one device answered.
func TestAThinStratumCannotBeSolvedFor(t *testing.T) {
	for name, c := range map[string]struct {
		prepare func(*Epoch)
		epochs  int
		differs bool
	}{
		"closed":                 {func(e *Epoch) { e.ApplyMinBatch(30) }, 2, false},
		"stored with its pane":   {func(e *Epoch) { e.ThinStratum = true }, 1, false},
		"the same, then applied": {func(e *Epoch) { e.ThinStratum = true; e.ApplyMinBatch(30) }, 2, false},
		"no minimum":             {func(e *Epoch) { e.ApplyMinBatch(1) }, 2, true},
	} {
		var published [2]string
		for bit := range published {
			e, read := withPane(1, int64(bit)), new(Epoch)
			c.prepare(e)
			if err := read.UnmarshalBinary(must(e.MarshalBinary())); err != nil {
				t.Fatal(err)
			}
			w := windowOf(t, newQuery(3, stratify), sample(0), read)
			published[bit] = string(must(json.Marshal(w)))
			if w.Epochs != c.epochs || (w.Status == StatusOK) != c.differs {
				t.Errorf("%s: the window is %s, from %d epochs", name, w.Status, w.Epochs)
			}
		}
		if (published[0] != published[1]) != c.differs {
			t.Errorf("%s: the windows are\n%s\n%s", name, published[0], published[1])
		}
	}
}
