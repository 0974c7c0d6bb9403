package estimate

import (
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

// coverage pools the intervals of independent runs. Those of one run depend on
// each other, so the standard error comes from how the runs' own rates differ.
type coverage struct{ runs, sum, squares, ifNarrower float64 }

// add takes one run's misses, in half-widths.
func (c *coverage) add(misses []float64) {
	var rate float64
	for _, miss := range misses {
		rate += count(math.Abs(miss) <= 1) / float64(len(misses))
		c.ifNarrower += count(math.Abs(miss) <= math.Sqrt(0.8)) / float64(len(misses))
	}
	c.runs, c.sum, c.squares = c.runs+1, c.sum+rate, c.squares+rate*rate
}

// check wants 94–96%. A point must be at least four standard errors, so that a
// true 95% fails once in 15,000, and intervals with 0.8 of the variance must fail.
func (c *coverage) check(t *testing.T, what string) {
	t.Helper()
	rate := c.sum / c.runs
	standardError := math.Sqrt((c.squares/c.runs - rate*rate) / c.runs)
	t.Logf("%s: %.2f%% ± %.2f; %.2f%% with 0.8 of the variance", what, 100*rate, 100*standardError, 100*c.ifNarrower/c.runs)
	if math.Abs(rate-0.95) > 0.01 || 4*standardError > 0.01 || c.ifNarrower/c.runs >= 0.94 {
		t.Errorf("%s are not shown to cover 94–96%%", what)
	}
}

// gridCase is a synthetic fleet over a range of epochs, of which some are read.
type gridCase struct {
	edit         func(*query.Query)
	cohorts      []cohort
	epochs, read int
	omitEvery    int
}

const phases = 8

// inPhase moves devices from the first bucket to the second as the day goes on.
func (c cohort) inPhase(phase int) cohort {
	moved := c.devices[0] * phase / (3 * phases)
	c.devices[0] -= moved
	c.devices[1] += moved
	return c
}

func (g gridCase) run(t *testing.T, runs int, seed uint64) (counts, fractions coverage) {
	q, r, picker := newQuery(3, g.edit), mechanism.NewSeededRandom(seed), rand.New(rand.NewPCG(seed, 0))
	omitted := func(e int) bool { return g.omitEvery > 0 && e%g.omitEvery == 0 }
	var truth [3][4]float64 // the whole fleet, then each stratum
	var devices [3]float64
	for e := range g.epochs {
		for _, c := range g.cohorts {
			for value, n := range c.inPhase(e % phases).devices {
				for _, part := range []int{0, 1 + c.stratum} {
					truth[part][value] += float64(n) * count(!omitted(e))
					devices[part] += float64(n) * count(!omitted(e))
				}
			}
		}
	}
	for range runs {
		var drawn []*Epoch
		for _, e := range picker.Perm(g.epochs)[:g.read] {
			epoch := &Epoch{Epoch: query.Epoch(e), Omitted: omitted(e)}
			for revision, c := range g.cohorts {
				epoch.Panes = append(epoch.Panes, c.inPhase(e%phases).answer(revision, r))
			}
			epoch.Panes = joinBatches(epoch.Panes)
			drawn = append(drawn, epoch)
		}
		w, err := Sampled(query.ID{}, q, 0, query.Epoch(g.epochs), drawn)
		if err != nil {
			t.Fatal(err)
		}
		var countMisses, fractionMisses []float64
		for part, s := range append([]Stratum{{Buckets: w.Buckets, NoValue: w.NoValue}}, w.Strata...) {
			for value, b := range append(s.Buckets, *s.NoValue) {
				want := truth[part][value]
				if q.Invert {
					want = devices[part] - want
				}
				countMisses = append(countMisses, (b.Count-want)/b.CountError)
				fractionMisses = append(fractionMisses, (b.Fraction-want/devices[part])/b.FractionError)
			}
		}
		counts.add(countMisses)
		fractions.add(fractionMisses)
	}
	return counts, fractions
}

func TestTheGridCovers(t *testing.T) {
	most, other, few := [4]int{200, 100, 50, 50}, [4]int{30, 40, 100, 30}, [4]int{45, 15, 10, 10}
	sharp := must(mechanism.BestSubset(5, 3))
	grid := map[string]gridCase{
		"strata":             {stratify, []cohort{{0, sets, 0.4, most}, {1, sets, 0.9, other}}, 1, 1, 0},
		"mixed revisions":    {nil, []cohort{{0, sharp, 0.3, most}, {0, coins, 0.8, other}}, 1, 1, 0},
		"summed":             {sumUp, []cohort{{0, sums, 1, most}}, 1, 1, 0},
		"summed s=0.3":       {sumUp, []cohort{{0, sums, 0.3, [4]int{700, 300, 200, 100}}}, 1, 1, 0},
		"summed batches":     {sumUp, []cohort{{0, sums, 0.6, most}, {0, sums, 0.6, other}, {0, sums, 0.6, few}}, 1, 1, 0},
		"sampled subset":     {nil, []cohort{{0, sharp, 0.6, few}}, 200, 10, 0},
		"sampled half":       {nil, []cohort{{0, coins, 0.6, few}}, 20, 10, 0},
		"sampled omitted":    {func(q *query.Query) { q.Invert = true }, []cohort{{0, sets, 0.5, [4]int{16, 6, 4, 4}}}, 150, 30, 3},
		"sampled population": {func(q *query.Query) { q.Population = 80 }, []cohort{{0, sharp, 0.6, few}}, 40, 10, 0},
		"sampled strata":     {stratify, []cohort{{0, sets, 0.4, few}, {1, sets, 0.9, [4]int{6, 6, 12, 6}}}, 100, 10, 0},
	}
	for _, s := range []float64{0.3, 0.6, 1} {
		fleet := [4]int{int(200 / s), int(100 / s), int(50 / s), int(50 / s)} // 400 answers
		grid[fmt.Sprint("subset s=", s)] = gridCase{nil, []cohort{{0, sets, s, fleet}}, 1, 1, 0}
		grid[fmt.Sprint("two-coin s=", s)] = gridCase{nil, []cohort{{0, coins, s, fleet}}, 1, 1, 0}
	}
	for name, g := range grid {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			runs := 4000
			if g.omitEvery > 0 { // All counts of a run miss together, when it draws too many omitted epochs.
				runs *= 2
			}
			counts, fractions := g.run(t, runs, 1)
			counts.check(t, "counts")
			fractions.check(t, "fractions")
		})
	}
}

// Each bucket is scored alone, since pooling would hide a rare one. A count of so
// few reports takes few values, so its coverage cannot be held under 96% as well.
func TestTheGridCoversRareBuckets(t *testing.T) {
	const runs = 1000
	for _, epsilon := range []float64{4, 8} {
		subset := must(mechanism.BestSubset(epsilon, 3))
		rare := [4]int{988, 3, 9, 0}
		for name, c := range map[string]struct {
			edit   func(*query.Query)
			cohort cohort // of 300 answers
		}{
			"s=1":        {nil, cohort{0, subset, 1, [4]int{296, 1, 3, 0}}},
			"s=0.3":      {nil, cohort{0, subset, 0.3, rare}},
			"inverted":   {func(q *query.Query) { q.Invert = true }, cohort{0, subset, 0.3, rare}},
			"population": {func(q *query.Query) { q.Population = 1000 }, cohort{0, subset, 0.3, rare}},
		} {
			if epsilon == 4 && c.edit != nil {
				continue
			}
			q, r := newQuery(3, c.edit), mechanism.NewSeededRandom(1)
			var devices float64
			for _, n := range c.cohort.devices {
				devices += float64(n)
			}
			var counts, fractions [4]float64
			for range runs {
				w := windowOf(t, q, &Epoch{Panes: []Pane{c.cohort.answer(0, r)}})
				for value, b := range append(w.Buckets, *w.NoValue) {
					truth := float64(c.cohort.devices[value])
					if q.Invert {
						truth = devices - truth
					}
					counts[value] += 100 * count(math.Abs(b.Count-truth) <= b.CountError) / runs
					fractions[value] += 100 * count(math.Abs(b.Fraction-truth/devices) <= b.FractionError) / runs
				}
			}
			t.Logf("ε=%v %s: counts %.1f, fractions %.1f", epsilon, name, counts, fractions)
			if min(slices.Min(counts[:]), slices.Min(fractions[:])) < 93 {
				t.Errorf("ε=%v %s: a bucket is covered under 93%% of the time", epsilon, name)
			}
		}
	}
}

func TestSampleEdges(t *testing.T) {
	q := newQuery(3, nil)
	lossy := sample(1)
	lossy.Lost = 20
	both := []*Epoch{sample(0), lossy}
	whole := windowOf(t, q, both...)
	if got := must(Sampled(query.ID{}, q, 0, 2, both)); !reflect.DeepEqual(got, whole) {
		t.Errorf("a sample of everything is %+v, want %+v", got, whole)
	}
	// The epochs are alike, so four times the range has four times the variance.
	part := must(Sampled(query.ID{}, q, 0, 8, both))
	got, b := part.Buckets[1], whole.Buckets[1]
	want := (b.CountError-0.1*b.Count)*2 + 0.1*4*b.Count
	if part.EpochsSampled != 2 || part.Status != StatusDegraded || math.Abs(got.Count-4*b.Count) > 1e-6 ||
		math.Abs(got.CountError-want) > 1e-6 || *got.RelativeError != got.CountError/got.Count {
		t.Errorf("a quarter of the range gave %+v, want a count of %v ± %v", part, 4*b.Count, want)
	}
	lone := must(Sampled(query.ID{}, q, 0, 10, []*Epoch{sample(0), {Epoch: 1, Omitted: true}}))
	if math.Abs(lone.Buckets[0].FractionError-0.7) > 1e-6 || lone.EpochsOmitted != 1 {
		t.Errorf("one epoch with answers gave %+v, want an interval that spans all fractions", lone)
	}
	for _, bad := range [][]*Epoch{{sample(0)}, {sample(0), sample(0)}, {sample(0), sample(10)}} {
		if _, err := Sampled(query.ID{}, q, 0, 10, bad); err == nil {
			t.Errorf("a sample ending with epoch %d was accepted", bad[len(bad)-1].Epoch)
		}
	}
}
