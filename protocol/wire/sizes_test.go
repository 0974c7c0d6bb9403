package wire

import (
	"testing"

	"privapprox/protocol/plan"
)

func TestPlannerKnowsTheSizeOfABatch(t *testing.T) {
	batch := Batch{ShareSize: 19}
	for slot := range uint32(3) {
		batch.Add(slot, make([]byte, 16), make([]byte, 19))
	}
	if got, want := len(batch.AppendFrame(nil)), plan.BatchBytes+3*(plan.EntryBytes+19); got != want {
		t.Errorf("a batch takes %d bytes, and the planner expects %d", got, want)
	}
}
