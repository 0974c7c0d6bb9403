package aggregator

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"gonum.org/v1/gonum/stat/distuv"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/store"
)

// peaked makes epochs up as they are read. Of 1,000 synthetic devices 100 are in
// the bucket, but 900 in epochs 20 and 21.
type peaked struct {
	store.Store
	mechanism *mechanism.Mechanism
	random    *rand.Rand
}

func (peaked) KeptFrom(query.ID) (query.Epoch, error) { return 0, nil }

func (p peaked) Epochs(id query.ID, from, until query.Epoch, f func(*estimate.Epoch) error) error {
	return p.EpochsAt(id, draw(from, until, until-from), f)
}

func (p peaked) EpochsAt(_ query.ID, epochs []query.Epoch, f func(*estimate.Epoch) error) error {
	for _, e := range epochs {
		inBucket := 100.0
		if e == 20 || e == 21 {
			inBucket = 900
		}
		ones := int64(distuv.Binomial{N: inBucket, P: p.mechanism.A(), Src: p.random}.Rand() +
			distuv.Binomial{N: 1000 - inBucket, P: p.mechanism.B(), Src: p.random}.Rand())
		pane := estimate.Pane{Mechanism: p.mechanism.Params(), S: mechanism.One, Answers: 1000, Ones: []int64{ones, 1000 - ones}}
		if err := f(&estimate.Epoch{Epoch: e, Panes: []estimate.Pane{pane}}); err != nil {
			return err
		}
	}
	return nil
}

func TestTheGridCoversPeakedHistory(t *testing.T) {
	params, err := mechanism.BestSubset(2, 1)
	check(t, err)
	m, err := mechanism.New(params, 1, 1)
	check(t, err)
	q := &query.Signed{Query: &query.Query{Every: protocol.Duration(time.Hour), MaxBuckets: 1, Buckets: make([]query.Bucket, 1)}}
	epochs := peaked{mechanism: m, random: rand.New(rand.NewPCG(1, 0))}
	history := func(length query.Epoch) (window *estimate.Window) {
		s, whole := &slider{store: epochs, query: q}, &span{step: length, until: length}
		fraction, err := s.fraction(whole, &wire.History{Sample: 0.2}, nil)
		check(t, err)
		check(t, s.steps(whole, fraction, func(r *wire.Reply) error { window = r.Window; return nil }))
		return window
	}
	const runs, length, truth = 2000, 48, 46*100 + 2*900
	var held float64
	for range runs {
		w := history(length)
		if b := w.Buckets[0]; w.Status == estimate.StatusOK && math.Abs(b.Count-truth) <= b.CountError {
			held += 100.0 / runs
		}
	}
	t.Logf("counts %.1f", held)
	if held < 93 { // Four standard errors under 95.
		t.Errorf("%.1f%% of the intervals hold", held)
	}
	if w := history(cheapEpochs + 5); w.EpochsSampled != cheapEpochs/5+1 || w.Status != estimate.StatusDegraded {
		t.Errorf("a long range is %s, from a sample of %d", w.Status, w.EpochsSampled)
	}
}
