package estimate

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
)

// Sum is a set of one query's epochs, added up. Its arithmetic is exact, so a
// Sum that slides by Add and Remove gives, bit for bit, the Window of a fresh
// Sum of the same epochs, without visiting those that stay. It is not safe for
// concurrent use.
type Sum struct {
	id     query.ID
	query  *query.Query
	strata []terms
	// covariance is nil unless the query has a range or groups.
	covariance *covarianceTerms

	members map[query.Epoch]uint32 // each epoch added, with its checksum

	// A Window reports the newest plan and the worst privacy figures.
	plans    []*multiset[plan] // by stratum, newest first
	exposure exposure

	included, degraded         int64 // epochs
	rejected, incomplete, lost int64
	omittedAnswers, dropped    int64 // valid answers: of omitted epochs, and of the others' thin panes
	failedOver                 int64
	consented, withheld        int64 // device-epochs
	failedBatches, idleCells   int64

	// Reused from epoch to epoch.
	encoded []byte
	panes   []readPane
	bins    []scheme.Bin
	recent  scheme.Scheme
}

// plan is a revision as one stratum sees it.
type plan struct {
	revision uint32
	inForce  bool
	params   mechanism.Params
	s        mechanism.Prob
}

// newer puts a plan that was in force before any that only a pane had, and then
// the higher revision.
func (p plan) newer(other plan) bool {
	if p.inForce != other.inForce {
		return p.inForce
	}
	return cmp.Or(cmp.Compare(p.revision, other.revision), cmp.Compare(p.s, other.s)) > 0
}

type readPane struct {
	*Pane
	noise scheme.Noise
	bins  []scheme.Bin
}

// NewSum returns an empty Sum for a checked query, which must not change afterwards.
func NewSum(id query.ID, q *query.Query) *Sum {
	s := &Sum{id: id, query: q, members: map[query.Epoch]uint32{}, exposure: newExposure()}
	for range q.StratumCount() {
		s.strata = append(s.strata, s.newTerms())
		s.plans = append(s.plans, newMultiset(plan.newer))
	}
	if q.Range != nil || q.Groups != nil {
		s.covariance = &covarianceTerms{bins: make([]binCovariance, q.Bins()+1)}
	}
	return s
}

func (s *Sum) newTerms() terms {
	n := s.query.Bins()
	if s.query.MaxBuckets <= 1 {
		n++ // "no value"
	}
	return terms{buckets: make([]bucketTerms, n)}
}

func (s *Sum) scheme(params mechanism.Params) (_ scheme.Scheme, err error) {
	if s.recent == nil || s.recent.Params() != params {
		s.recent, err = scheme.New(params, s.query.Bins(), max(s.query.MaxBuckets, 1))
	}
	return s.recent, err
}

// Add adds an epoch that is not in the Sum yet, and keeps no reference to it.
// On an error the Sum is unchanged.
func (s *Sum) Add(e *Epoch) error {
	checksum, err := s.prepare(e)
	if err != nil {
		return err
	}
	if _, ok := s.members[e.Epoch]; ok {
		return fmt.Errorf("epoch %d is in the sum already", e.Epoch)
	}
	s.members[e.Epoch] = checksum
	s.apply(e, 1)
	return nil
}

// Remove takes out an epoch, which must equal the one that was added. On an
// error the Sum is unchanged.
func (s *Sum) Remove(e *Epoch) error {
	checksum, err := s.prepare(e)
	if err != nil {
		return err
	}
	if added, ok := s.members[e.Epoch]; !ok || added != checksum {
		return fmt.Errorf("epoch %d is not in the sum, or has changed since it was added", e.Epoch)
	}
	delete(s.members, e.Epoch)
	s.apply(e, -1)
	return nil
}

// prepare checks an epoch and reads its panes into s.panes.
func (s *Sum) prepare(e *Epoch) (checksum uint32, err error) {
	if s.encoded, err = e.encode(s.encoded); err != nil {
		return 0, err
	}
	if err := s.readPanes(e); err != nil {
		return 0, fmt.Errorf("epoch %d does not fit query %q: %w", e.Epoch, s.query.Name, err)
	}
	return binary.BigEndian.Uint32(s.encoded[len(s.encoded)-checksumSize:]), nil
}

func (s *Sum) readPanes(e *Epoch) error {
	if s.query.Population > 0 && len(s.strata) > 1 {
		return errors.New("a population cannot be stated together with strata")
	}
	if q := s.query; s.covariance != nil && (len(s.strata) > 1 || q.MaxBuckets > 1 || q.Range != nil && q.Grid < 2) {
		return errors.New("a range needs its plan's grid, and neither a range nor groups go with strata or max_buckets")
	}
	if e.Mechanism != (mechanism.Params{}) {
		if _, err := s.scheme(e.Mechanism); err != nil {
			return err
		}
		if len(e.S) != 1 && len(e.S) != len(s.strata) {
			return fmt.Errorf("it has %d sampling rates for %d strata", len(e.S), len(s.strata))
		}
	}
	s.panes = s.panes[:0]
	width := len(s.strata[0].buckets)
	s.bins = slices.Grow(s.bins[:0], len(e.Panes)*width)
	omitted := e.Omitted || e.keepsThinPane()
	for i := range e.Panes {
		pane := &e.Panes[i]
		if omitted || pane.Answers == 0 {
			continue
		}
		used, err := s.scheme(pane.Mechanism)
		switch {
		case err != nil:
			return err
		case pane.Stratum >= len(s.strata):
			return fmt.Errorf("a pane is of stratum %d, but there are %d", pane.Stratum, len(s.strata))
		case len(pane.Ones) != used.Bits():
			return fmt.Errorf("a pane counts %d bits, but its mechanism has %d", len(pane.Ones), used.Bits())
		case pane.S == 0:
			return errors.New("a pane has answers at a sampling rate of 0")
		case !s.inRange(pane, used):
			return errors.New("a pane's variance is too large to add up; raise ε or the sampling rate")
		}
		bins := s.bins[i*width : (i+1)*width]
		used.Read(bins, pane.Ones, pane.Answers)
		for j := range bins {
			bins[j].Noise *= float64(max(pane.Batches, 1))
		}
		s.panes = append(s.panes, readPane{pane, used.Noise(), bins})
	}
	return nil
}

// inRange reports whether all of a pane's terms are under termLimit. Of π and v
// neither exceeds (bits+1)/(a−b)² plus its largest count, or its batches' noise, over m.
// Under a population N, Σ m·w² ≤ N²/m.
func (s *Sum) inRange(pane *Pane, used scheme.Scheme) bool {
	answers := float64(pane.Answers)
	weight := answers / math.Pow(pane.S.Float(), 2)
	if population := float64(s.query.Population); population > 0 {
		weight = max(population, population*population/answers)
	}
	noise := used.Noise()
	largest := max(float64(slices.Max(pane.Ones)), -float64(slices.Min(pane.Ones)))
	batches := max(largest, noise.Batch*float64(max(pane.Batches, 1)))
	return weight*(float64(used.Bits()+1)/math.Pow(noise.Gap(), 2)+batches/answers) < termLimit
}

// apply adds (sign 1) or subtracts (sign −1) the epoch that prepare last read.
func (s *Sum) apply(e *Epoch, sign int64) {
	s.rejected += sign * e.Rejected
	s.incomplete += sign * e.Incomplete
	s.failedOver += sign * e.FailedOver
	s.consented += sign * e.Consented
	s.withheld += sign * e.Withheld
	s.failedBatches += sign * e.FailedBatches
	s.idleCells += sign * e.IdleCells
	planned := e.Mechanism != (mechanism.Params{})
	for stratum := 0; planned && stratum < len(s.strata); stratum++ {
		rate := e.S[min(stratum, len(e.S)-1)]
		s.plans[stratum].change(plan{e.Revision, true, e.Mechanism, rate}, sign)
		s.expose(e.Mechanism, rate, sign)
	}
	// The aggregator has seen an omitted epoch's answers too, so its groups count.
	if e.Answers > 0 || len(s.panes) > 0 {
		s.exposure.groups.change(e.SmallestGroup, sign)
	}
	if len(s.panes) == 0 {
		s.omittedAnswers += sign * e.Answers
		return
	}

	s.included += sign
	s.lost += sign * e.Lost
	if e.Degraded {
		s.degraded += sign
	}
	if e.ThinStratum {
		s.dropped += sign * (e.Answers - e.paneAnswers())
	}
	for _, p := range s.panes {
		if !planned {
			s.plans[p.Stratum].change(plan{p.Revision, false, p.Mechanism, p.S}, sign)
		}
		s.expose(p.Mechanism, p.S, sign)
		t := &s.strata[p.Stratum]
		t.answers += sign * p.Answers
		t.panes += sign
		if s.query.Population <= 0 {
			t.addPane(p, float64(sign))
		}
	}
	if s.query.Population > 0 {
		s.strata[0].addPopulation(s.panes, float64(s.query.Population), float64(sign))
	}
	if s.covariance != nil {
		s.covariance.add(s.panes, float64(s.query.Population), float64(sign))
	}
	clear(s.panes)
}
