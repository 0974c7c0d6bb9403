package estimate

import (
	"math"
	"testing"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

// cohort is devices that share a revision and a stratum.
type cohort struct {
	stratum int
	params  mechanism.Params
	s       float64
	devices [4]int // in each of three buckets, and without a value
}

func (c cohort) answer(revision int, r *mechanism.Random) Pane {
	pane := Pane{Revision: uint32(revision), Stratum: c.stratum, Mechanism: c.params, S: mechanism.ProbOf(c.s)}
	if c.params.Kind == mechanism.Summed {
		return c.sum(pane, r)
	}
	m := must(mechanism.New(c.params, 3, 1))
	pane.Ones = make([]int64, m.Bits())
	var answer mechanism.Answer
	for value, devices := range c.devices {
		truth := mechanism.NewTruth(value)
		for range devices {
			if r.Chance(pane.S) {
				m.Randomize(&answer, truth, r)
				m.Tally(pane.Ones, answer.Bytes())
				pane.Answers++
			}
		}
	}
	return pane
}

func TestIntervalsCover(t *testing.T) {
	const runs, epochs = 1500, 2
	// 4.5 standard errors, which one of the 100 or so rates exceeds for one seed in
	// a thousand, and half a point for the normal approximation.
	tolerance := 4.5*math.Sqrt(0.95*0.05/runs) + 0.005
	most, other := [4]int{300, 150, 60, 90}, [4]int{40, 60, 160, 40}
	sharp := must(mechanism.BestSubset(5, 3)) // Here sampling outweighs noise.
	for name, c := range map[string]struct {
		edit    func(*query.Query)
		cohorts []cohort
	}{
		"subset":           {nil, []cohort{{0, sets, 1, other}}},
		"two-coin":         {nil, []cohort{{0, coins, 0.6, most}}},
		"sampling":         {nil, []cohort{{0, sharp, 0.3, most}}},
		"invert":           {func(q *query.Query) { q.Invert = true }, []cohort{{0, sharp, 0.3, most}}},
		"invert two-coin":  {func(q *query.Query) { q.Invert = true }, []cohort{{0, coins, 0.4, most}}},
		"population":       {func(q *query.Query) { q.Population = 600 }, []cohort{{0, sharp, 0.4, most}}},
		"mixed revisions":  {nil, []cohort{{0, sharp, 0.3, most}, {0, coins, 0.8, other}}},
		"mixed population": {func(q *query.Query) { q.Population = 900 }, []cohort{{0, sharp, 0.3, most}, {0, sets, 0.8, other}}},
		"strata":           {stratify, []cohort{{0, sets, 0.3, most}, {1, sets, 0.8, other}}},
	} {
		t.Run(name, func(t *testing.T) {
			q, r := newQuery(3, c.edit), mechanism.NewSeededRandom(1)
			type figure struct {
				stratum, value int // stratum −1 is the whole fleet
				fraction       bool
			}
			held, heldIfHalved := map[figure]float64{}, map[figure]float64{}
			check := func(f figure, miss, halfWidth float64) {
				held[f] += count(math.Abs(miss) <= halfWidth) / runs
				heldIfHalved[f] += count(math.Abs(miss) <= halfWidth*math.Sqrt(0.5)) / runs
			}
			score := func(stratum int, buckets []Bucket, noValue *Bucket) {
				for value, b := range append(buckets, *noValue) {
					var truth, all float64
					for _, cohort := range c.cohorts {
						for v, devices := range cohort.devices {
							n := epochs * float64(devices) * count(stratum < 0 || stratum == cohort.stratum)
							all += n
							truth += n * count((v == value) != q.Invert)
						}
					}
					check(figure{stratum, value, false}, b.Count-truth, b.CountError)
					check(figure{stratum, value, true}, b.Fraction-truth/all, b.FractionError)
				}
			}
			for range runs {
				all := make([]*Epoch, epochs)
				for e := range all {
					all[e] = &Epoch{Epoch: query.Epoch(e)}
					for revision, cohort := range c.cohorts {
						all[e].Panes = append(all[e].Panes, cohort.answer(revision, r))
					}
				}
				w := windowOf(t, q, all...)
				score(-1, w.Buckets, w.NoValue)
				for i, stratum := range w.Strata {
					score(i, stratum.Buckets, stratum.NoValue)
				}
			}
			for f, rate := range held {
				if math.Abs(rate-0.95) > tolerance {
					t.Errorf("%+v is covered %.1f%% of the time", f, 100*rate)
				}
				if math.Abs(heldIfHalved[f]-0.95) <= tolerance {
					t.Errorf("%+v passes with half the variance too", f)
				}
			}
		})
	}
}

// Two thirds of the answers are lost, as when a proxy of three vanishes with its
// run. At s = 1 and a high ε, that loss is nearly all of the error.
func TestIntervalsCoverWhenAnswersAreLost(t *testing.T) {
	const runs, inBucket, devices = 1500, 600, 1200
	least := 0.95 - 4.5*math.Sqrt(0.95*0.05/runs)
	arriving := cohort{0, must(mechanism.BestSubset(5, 3)), 1.0 / 3, [4]int{inBucket, 300, 200, 100}}
	r := mechanism.NewSeededRandom(1)
	var counts, fractions, fractionsIfUnaware float64
	for range runs {
		e := &Epoch{Panes: []Pane{arriving.answer(0, r)}}
		e.Panes[0].S = mechanism.One
		unaware := windowOf(t, newQuery(3, nil), e).Buckets[0]
		e.Lost = devices - e.Panes[0].Answers
		b := windowOf(t, newQuery(3, nil), e).Buckets[0]
		counts += count(math.Abs(b.Count-inBucket) <= b.CountError) / runs
		fractions += count(math.Abs(b.Fraction-0.5) <= b.FractionError) / runs
		fractionsIfUnaware += count(math.Abs(b.Fraction-0.5) <= unaware.FractionError) / runs
	}
	if counts < least || fractions < least || fractionsIfUnaware >= least {
		t.Errorf("coverage is %.3f for counts, %.3f for fractions and %.3f without widening; want only the last under %.3f",
			counts, fractions, fractionsIfUnaware, least)
	}
}

func count(is bool) float64 {
	if is {
		return 1
	}
	return 0
}
