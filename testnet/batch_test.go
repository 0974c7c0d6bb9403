package testnet

import (
	"strings"
	"testing"

	"privapprox/testnet/internal/rig"
)

// Of 60 devices sampled at one half, none or all answer with probability 2⁻⁵⁹.
func TestSamplingUnderTheMinimumBatchIsSaid(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{MinBatch: 60})
	f.addClient(60)
	f.submit(sharpQuery + "s = 0.5")
	f.run(0, 1)
	f.windows(2) // the first epoch is reviewed before the second closes
	queries, err := f.Analyst.List(f.ctx)
	f.must(err)
	if note := queries[0].Note; !strings.Contains(note, "too high") {
		t.Errorf("the note is %q", note)
	}
}
