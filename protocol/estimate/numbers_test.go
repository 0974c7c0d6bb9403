package estimate

import (
	"cmp"
	"encoding/json"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/summed"
)

var numberRuns = flag.Int("number-runs", 300, "runs behind each coverage of numbers and groups")

// numberCase is a synthetic fleet that answers a query with the range 0 to 8.
type numberCase struct {
	kinds            []mechanism.Kind // of the epochs, by turns
	epsilon          float64          // local: of an answer; summed: of a day of 48
	grid, devices    int
	s, noValue, lost float64
	groups           bool
	population       bool
	batches          int
	epochs, read     int
	value            func(place float64) float64 // of the device at a place from 0 to 1; by default skewed
}

var (
	bySubset = []mechanism.Kind{mechanism.Subset}
	byCoins  = []mechanism.Kind{mechanism.TwoCoin}
	bySums   = []mechanism.Kind{mechanism.Summed}
)

// numberFleet draws tallies for a numberCase.
type numberFleet struct {
	numberCase
	query  *query.Query
	params []mechanism.Params
	values [][]float64 // by epoch and device; NaN is no value
	random *mechanism.Random
	draws  *rand.Rand
}

func (c numberCase) fleet(edit func(*query.Query)) *numberFleet {
	c.s = cmp.Or(c.s, 1)
	c.batches = max(c.batches, 1)
	c.epochs = max(c.epochs, len(c.kinds))
	c.read = cmp.Or(c.read, c.epochs)
	if c.value == nil {
		c.value = func(place float64) float64 { return -1.5 * math.Log(place) }
	}
	q := newQuery(0, func(q *query.Query) {
		q.Range = []float64{0, 8}
		q.Grid = c.grid
		q.Quantiles = []float64{0.5, 0.95}
	})
	if c.groups {
		q.Groups = &query.Groups{By: "heating", Values: []string{"electric", "none has this"}}
	}
	if c.population {
		q.Population = int64(c.devices)
	}
	if edit != nil {
		edit(q)
	}
	f := &numberFleet{numberCase: c, query: q, random: mechanism.NewSeededRandom(1), draws: rand.New(rand.NewPCG(1, 0))}
	for _, kind := range c.kinds {
		switch kind {
		case mechanism.Subset:
			f.params = append(f.params, must(mechanism.BestSubset(c.epsilon, q.Bins())))
		case mechanism.TwoCoin:
			f.params = append(f.params, mechanism.Params{Kind: kind, P: mechanism.ProbOf(math.Tanh(c.epsilon / 4)), Q: mechanism.One / 4})
		case mechanism.Summed:
			f.params = append(f.params, must(summed.Best(c.epsilon, 48, q.Bins())))
		}
	}
	for e := range c.epochs {
		values := make([]float64, c.devices)
		for device := range values {
			values[device] = c.value((float64(device)+0.5)/float64(c.devices)) * (1 + 0.1*float64(e%5))
			if f.draws.Float64() < c.noValue {
				values[device] = math.NaN()
			}
		}
		f.values = append(f.values, values)
	}
	return f
}

// groupOf puts a third of the devices in the first group, and the others in the last.
func (f *numberFleet) groupOf(device int) int { return min(device%3, 1) * (f.query.GroupCount() - 1) }

func (f *numberFleet) binOf(device int, value float64) int {
	q := f.query
	if math.IsNaN(value) {
		return q.Bins()
	}
	position := min(int(value), q.Positions()-1)
	if q.Range != nil {
		position = q.Round(value, f.draws.Float64())
	}
	return f.groupOf(device)*q.Positions() + position
}

func (f *numberFleet) epoch(number int) *Epoch {
	e := &Epoch{Epoch: query.Epoch(number)}
	pane := Pane{Revision: uint32(number), Mechanism: f.params[number%len(f.params)], S: mechanism.ProbOf(f.s)}
	counts := make([]int64, f.query.Bins()+1)
	for device, value := range f.values[number] {
		switch draw := f.draws.Float64(); {
		case draw < f.s*f.lost:
			e.Lost++
		case draw < f.s:
			counts[f.binOf(device, value)]++
			pane.Answers++
		}
	}
	if pane.Mechanism.Kind == mechanism.Summed {
		// The real sampler is slow, and rounded normal noise is as good as its own here.
		variance := float64(pane.Mechanism.Variance.Numerator) / float64(pane.Mechanism.Variance.Denominator)
		pane.Batches = int64(f.batches)
		for _, n := range counts {
			pane.Ones = append(pane.Ones, n+int64(math.Round(f.draws.NormFloat64()*math.Sqrt(2*variance*float64(f.batches)))))
		}
	} else {
		m := must(mechanism.New(pane.Mechanism, f.query.Bins(), 1))
		pane.Ones = make([]int64, m.Bits())
		var answer mechanism.Answer
		for bin, n := range counts {
			truth := mechanism.NewTruth(bin)
			for range n {
				m.Randomize(&answer, truth, f.random)
				m.Tally(pane.Ones, answer.Bytes())
			}
		}
	}
	e.Panes = []Pane{pane}
	return e
}

func (f *numberFleet) window() Window {
	var drawn []*Epoch
	for _, number := range f.draws.Perm(f.epochs)[:f.read] {
		drawn = append(drawn, f.epoch(number))
	}
	return must(Sampled(query.ID{}, f.query, 0, query.Epoch(f.epochs), drawn))
}

// truth returns the sorted values of one group, or of all for −1, clipped if the query has a range.
func (f *numberFleet) truth(group int) (sorted []float64, total float64) {
	for _, values := range f.values {
		for device, value := range values {
			if math.IsNaN(value) || group >= 0 && f.groupOf(device) != group {
				continue
			}
			if f.query.Range != nil {
				value = f.query.Clip(value)
			}
			sorted = append(sorted, value)
			total += value
		}
	}
	slices.Sort(sorted)
	return sorted, total
}

// score counts, for each kind of figure, the intervals and those that held the truth.
type score map[string]struct{ all, held float64 }

func (s score) add(figure string, held bool) {
	n := s[figure]
	n.all++
	n.held += count(held)
	s[figure] = n
}

func (s score) rate(figure string) float64 { return s[figure].held / s[figure].all }

func (s score) numbers(n Numbers, sorted []float64, total float64) {
	s.add("total", math.Abs(*n.Total.Value-total) <= *n.Total.Error)
	if n.Mean.Value == nil || len(sorted) == 0 {
		return
	}
	s.add("mean", math.Abs(*n.Mean.Value-total/float64(len(sorted))) <= *n.Mean.Error)
	for _, q := range n.Quantiles {
		truth := sorted[int(q.Q*float64(len(sorted)))]
		s.add("quantile", *q.Low <= truth && truth <= *q.High && *q.Low <= *q.Value && *q.Value <= *q.High)
	}
}

func (f *numberFleet) scoreNumbers(runs int) score {
	sorted := make([][]float64, f.query.GroupCount()+1)
	totals := make([]float64, len(sorted))
	for i := range sorted {
		sorted[i], totals[i] = f.truth(i - 1)
	}
	s := score{}
	for range runs {
		w := f.window()
		s.numbers(w.Numbers, sorted[0], totals[0])
		for i, g := range w.Groups {
			s.numbers(g.Numbers, sorted[i+1], totals[i+1])
			s.add("count", math.Abs(g.Count-float64(len(sorted[i+1]))) <= g.CountError)
		}
	}
	return s
}

// check allows 3.5 standard errors of a true 95% beyond the band, which a rate
// inside it exceeds for one seed in 4,000 at most.
func (s score) check(t *testing.T, figure string, runs int, least, most float64) {
	t.Helper()
	rate := s.rate(figure)
	slack := 3.5 * math.Sqrt(0.95*0.05/float64(runs))
	t.Logf("%s: %.1f%% of %v", figure, 100*rate, s[figure].all)
	if !(rate >= least-slack && rate <= most+slack) || s[figure].all < float64(runs)/2 {
		t.Errorf("%ss are covered %.1f%% of %v times, want %v to %v", figure, 100*rate, s[figure].all, least, most)
	}
}

var numberGrid = map[string]numberCase{
	"subset":              {kinds: bySubset, epsilon: 2, grid: 2, devices: 200},
	"subset, fine":        {kinds: bySubset, epsilon: 2, grid: 17, devices: 100},
	"subset, sampled":     {kinds: bySubset, epsilon: 5, grid: 5, devices: 400, s: 0.4},
	"subset, no value":    {kinds: bySubset, epsilon: 3, grid: 3, devices: 300, noValue: 0.7},
	"subset, groups":      {kinds: bySubset, epsilon: 4, grid: 3, devices: 300, s: 0.8, noValue: 0.2, groups: true},
	"two-coin":            {kinds: byCoins, epsilon: 5, grid: 3, devices: 300, s: 0.6, noValue: 0.3},
	"both mechanisms":     {kinds: slices.Concat(bySubset, byCoins), epsilon: 4, grid: 3, devices: 100},
	"population":          {kinds: bySubset, epsilon: 6, grid: 5, devices: 400, s: 0.4, noValue: 0.2, population: true},
	"summed":              {kinds: bySums, epsilon: 4, grid: 3, devices: 500},
	"summed, two points":  {kinds: bySums, epsilon: 40, grid: 2, devices: 500},
	"summed, even values": {kinds: bySums, epsilon: 10, grid: 5, devices: 800, value: func(place float64) float64 { return 8 * place }},
	"summed, fine":        {kinds: bySums, epsilon: 40, grid: 33, devices: 500},
	"summed, batches":     {kinds: bySums, epsilon: 10, grid: 4, devices: 800, s: 0.5, batches: 3},
	"summed, no value":    {kinds: bySums, epsilon: 10, grid: 3, devices: 1000, noValue: 0.8},
	"summed, groups":      {kinds: bySums, epsilon: 10, grid: 3, devices: 800, s: 0.7, noValue: 0.2, groups: true},
	"sampled history":     {kinds: bySums, epsilon: 100, grid: 3, devices: 60, noValue: 0.2, groups: true, epochs: 40, read: 10},
}

func TestNumbersCover(t *testing.T) {
	runs := *numberRuns
	var pooled float64
	for name, c := range numberGrid {
		t.Run(name, func(t *testing.T) {
			s := c.fleet(nil).scoreNumbers(runs)
			pooled += (s.rate("mean") + s.rate("total")) / float64(2*len(numberGrid))
			s.check(t, "mean", runs, 0.945, 0.97)
			s.check(t, "total", runs, 0.945, 0.97)
			s.check(t, "quantile", runs, 0.97, 1)
			if c.groups {
				s.check(t, "count", runs, 0.945, 0.97)
			}
		})
	}
	// Its standard error is at most a third of a point. With 0.8 of the variance it is about 93%.
	if pooled < 0.945 || pooled > 0.97 {
		t.Errorf("over the whole grid, means and totals are covered %.1f%% of the time", 100*pooled)
	}
}

func TestGroupsOfBucketsCover(t *testing.T) {
	runs := *numberRuns
	for _, name := range []string{"subset, groups", "two-coin", "summed, groups", "population", "sampled history"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := numberGrid[name]
			c.groups = true
			f := c.fleet(func(q *query.Query) {
				*q = query.Query{Every: q.Every, MaxBuckets: 1, Buckets: newQuery(2, nil).Buckets, Groups: q.Groups, Population: q.Population}
			})
			var first, valued [4]float64 // of all groups, and then of each
			for i := range first {
				sorted, _ := f.truth(i - 1)
				below, _ := slices.BinarySearch(sorted, 1)
				first[i] = float64(below)
				valued[i] = float64(len(sorted))
			}
			s := score{}
			for range runs {
				w := f.window()
				b := w.Buckets[0]
				s.add("count", math.Abs(b.Count-first[0]) <= b.CountError)
				s.add("fraction", math.Abs(b.Fraction-first[0]/float64(f.devices*f.epochs)) <= b.FractionError)
				for i, g := range w.Groups {
					s.add("group's count", math.Abs(g.Count-valued[i+1]) <= g.CountError)
					if b := g.Buckets[0]; b.Fraction != nil {
						s.add("group's fraction", math.Abs(*b.Fraction-first[i+1]/valued[i+1]) <= *b.FractionError)
					}
				}
			}
			for _, figure := range []string{"count", "fraction", "group's count", "group's fraction"} {
				s.check(t, figure, runs, 0.945, 0.97)
			}
		})
	}
}

// A total also covers the gap that loss leaves, and so does better than stated.
func TestNumbersCoverLoss(t *testing.T) {
	runs := *numberRuns
	f := numberCase{kinds: bySums, epsilon: 200, grid: 17, devices: 500, lost: 0.25}.fleet(nil)
	s := f.scoreNumbers(runs)
	s.check(t, "mean", runs, 0.945, 0.97)
	s.check(t, "total", runs, 0.95, 1)
	if w := f.window(); w.Status != StatusDegraded || !strings.Contains(w.Note, "the mean can be off") {
		t.Errorf("a quarter lost gave %s, %q", w.Status, w.Note)
	}
}

// One window's errors, worked out by hand: 2σ² = 315.04, and the grid is 0, 4, 8.
func TestAWorkedMean(t *testing.T) {
	q := numberCase{grid: 3}.fleet(nil).query
	e := summedEpoch()
	e.Panes[0].Ones = []int64{499, 299, 2, 200}
	e.Panes[0].Batches = 1
	w := windowOf(t, q, e)
	rounding := 16 * 502 * 300 / 802.0 // of the even points against the odd
	mean := 1212.0 / 800
	centred := func(u ...float64) (squares float64) {
		for _, weight := range u {
			offset := weight - (u[0]+u[1]+u[2]+u[3])/4
			squares += offset * offset
		}
		return squares
	}
	for what, pair := range map[string][2]float64{
		"total":       {*w.Total.Value, 1212},
		"total error": {*w.Total.Error, 1.9623 * math.Sqrt(315.04*centred(0, 4, 8, 0)+rounding)},
		"mean":        {*w.Mean.Value, mean},
		"mean error":  {*w.Mean.Error, 1.9623 * math.Sqrt(315.04*centred(-mean, 4-mean, 8-mean, 0)+rounding) / 800},
		"median":      {*w.Quantiles[0].Value, 4 * (400.0/499 - 0.5)},
	} {
		if math.Abs(pair[0]/pair[1]-1) > 1e-4 {
			t.Errorf("the %s is %v, want %v", what, pair[0], pair[1])
		}
	}
	if w.Buckets == nil || len(w.Buckets) > 0 || math.Abs(w.NoValue.Count-200) > 1e-6 {
		t.Errorf("the buckets are %v, and no value is %v", w.Buckets, w.NoValue)
	}
}

func TestOddDataGivesAFigureOrNull(t *testing.T) {
	constant := func(value float64) func(float64) float64 { return func(float64) float64 { return value } }
	const runs = 10
	s := score{}
	for name, value := range map[string]func(float64) float64{
		"on a point": constant(4), "between points": constant(3.3), "at 0": constant(0), "above": constant(99),
		"at both ends": func(place float64) float64 { return 8 * math.Round(place) }, "none": constant(math.NaN()),
	} {
		for _, c := range []numberCase{
			{kinds: bySubset, epsilon: 2, grid: 2},
			{kinds: bySubset, epsilon: 15, grid: 5, population: true},
			{kinds: byCoins, epsilon: 8, grid: 3, s: 0.5},
			{kinds: bySums, epsilon: 40, grid: 9},
			{kinds: bySums, epsilon: 400, grid: 3, epochs: 4, read: 2},
		} {
			c.devices = 150
			c.groups = true
			c.value = value
			f := c.fleet(nil)
			sorted, total := f.truth(-1)
			for range runs {
				w := f.window()
				var back Window
				if text, err := json.Marshal(w); err != nil || json.Unmarshal(text, &back) != nil || !reflect.DeepEqual(back.Groups, w.Groups) {
					t.Fatalf("%s, %+v: the window does not survive JSON, as with a NaN: %v", name, c, err)
				}
				s.numbers(w.Numbers, sorted, total)
				empty := w.Groups[1]
				s.add("null", empty.Mean.Value == nil && empty.Mean.Error == nil && empty.Quantiles[0].Low == nil)
			}
		}
	}
	s.check(t, "mean", 300, 0.95, 1)
	s.check(t, "total", 300, 0.95, 1)
	s.check(t, "quantile", 300, 0.95, 1)
	if null := s["null"]; null.held < null.all {
		t.Errorf("an empty group had a mean %v times", null.all-null.held)
	}
}

func TestARangeFarFromZeroLosesNoDigits(t *testing.T) {
	const far = 1e9
	near := numberGrid["sampled history"].fleet(nil)
	epochs := []*Epoch{near.epoch(0), near.epoch(1), near.epoch(2)}
	moved := *near.query
	moved.Range = []float64{far, far + 8}
	want := must(Sampled(query.ID{}, near.query, 0, 5, epochs)).Mean
	got := must(Sampled(query.ID{}, &moved, 0, 5, epochs)).Mean
	if math.Abs(*got.Value-far-*want.Value) > 1e-6 || *got.Error != *want.Error {
		t.Errorf("got %v ± %v, want %v more than %v ± %v", *got.Value, *got.Error, far, *want.Value, *want.Error)
	}
}

func TestClippingIsNoted(t *testing.T) {
	for _, c := range []struct {
		ends []float64
		grid int
		want string
	}{
		{[]float64{0, 20}, 9, ""},
		{[]float64{0, 2}, 9, "upper end, 2."},
		{[]float64{1, 20}, 9, "lower end, 1."},
		{[]float64{0, 2}, 2, ""},
		{[]float64{0, 0.1}, 2, "upper end, 0.1."},
	} {
		f := numberCase{kinds: bySums, epsilon: 10, grid: c.grid, devices: 5000}.fleet(func(q *query.Query) { q.Range = c.ends })
		if note := f.window().Note; !strings.Contains(note, c.want) || (note == "") != (c.want == "") {
			t.Errorf("%v with %d points: %q", c.ends, c.grid, note)
		}
		degraded := f.epoch(0)
		degraded.Degraded = true
		if note := windowOf(t, f.query, degraded).Note; c.want != "" && !strings.HasPrefix(note, "Answers may be missing. About") {
			t.Errorf("clipping passes for the cause of a degraded window: %q", note)
		}
	}
}

func TestNumbersSlideExactly(t *testing.T) {
	for _, population := range []bool{false, true} {
		f := numberCase{
			kinds: slices.Concat(bySubset, byCoins), epsilon: 4, grid: 4, devices: 300, s: 0.7, lost: 0.02,
			groups: true, population: population, epochs: 8,
		}.fleet(nil)
		sliding := NewSum(query.ID{}, f.query)
		var epochs []*Epoch
		for e := range f.epochs {
			epochs = append(epochs, f.epoch(e))
			err := sliding.Add(epochs[e])
			if e >= 3 {
				err = cmp.Or(err, sliding.Remove(epochs[e-3]))
			}
			if err != nil {
				t.Fatal(err)
			}
		}
		if got, want := sliding.Window(5, 8), windowOf(t, f.query, epochs[5:]...); !reflect.DeepEqual(got, want) {
			t.Errorf("sliding gave %s, want %s", must(json.Marshal(got)), must(json.Marshal(want)))
		}
	}
}

// BenchmarkNumbers slides a window by an epoch. Its time a bin does not grow with the bins.
func BenchmarkNumbers(b *testing.B) {
	for _, grid := range []int{11, 341} {
		f := numberCase{kinds: bySums, epsilon: 40, grid: grid, devices: 50_000, groups: true, epochs: 2}.fleet(nil)
		b.Run(fmt.Sprint("bins=", f.query.Bins()), func(b *testing.B) {
			sum, e := NewSum(query.ID{}, f.query), f.epoch(0)
			for b.Loop() {
				if sum.Add(e) != nil || sum.Window(0, 1).Mean.Value == nil || sum.Remove(e) != nil {
					b.Fatal("cannot add, read and remove an epoch")
				}
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*f.query.Bins()), "ns/bin")
		})
	}
}
