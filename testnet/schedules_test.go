package testnet

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"privapprox/protocol/query"
	"privapprox/testnet/internal/rig"
)

var (
	scheduleCount = flag.Uint64("schedules", 3, "how many seeds TestRandomSchedulesCountEachAnswerOnce runs, from 1")
	scheduleSeed  = flag.Uint64("schedule-seed", 0, "the one seed that it runs instead")
)

// A seed fixes the crashes and the sequence of the network's faults. Shares,
// routes and the order of goroutines stay random, so repeat a seed with -count.
func TestRandomSchedulesCountEachAnswerOnce(t *testing.T) {
	t.Parallel()
	first, last := uint64(1), *scheduleCount
	if *scheduleSeed != 0 {
		first, last = *scheduleSeed, *scheduleSeed
	}
	for seed := first; seed <= last; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			defer func() {
				if t.Failed() {
					t.Logf("repeat with: go test ./testnet -run RandomSchedules -schedule-seed %d -count 10", seed)
				}
			}()
			runSchedule(t, seed)
		})
	}
}

func runSchedule(t *testing.T, seed uint64) {
	const epochs, levels = 5, 3
	shares, log := 2+int(seed%2), newWireLog(t.Context())
	f := newTestFleet(t, rig.Options{Shares: shares, Operators: rig.Operators(shares + 1), Prepare: log.attach})
	for level := range levels {
		f.must(f.joinAtLevel(6, epochs, float64(level)).Start())
	}
	f.submit(sharpQuery)
	start := func(m *rig.Member) {
		f.must(m.Start())
		if m == f.Aggregator {
			log.locked(func() { log.aggregator = m.Node.Aggregator })
		}
	}
	start(f.Aggregator)

	random := rand.New(rand.NewPCG(seed, 1))
	log.locked(func() { log.random = rand.New(rand.NewPCG(seed, 2)) })
	for _, moment := range f.scheduleMoments(epochs, random) {
		// Nodes stop while the others are at work on this moment.
		moved := make(chan error, 1)
		go func() { moved <- f.Clock.Jump(f.ctx, moment) }()
		for _, m := range f.Members() {
			if random.Float64() < 0.05 {
				if m == f.Aggregator {
					log.locked(func() { log.aggregator = nil })
				}
				f.must(m.Stop())
			}
		}
		f.must(<-moved)
		for _, m := range f.Members() {
			if random.Float64() < 0.4 {
				start(m)
			}
		}
		log.release(rand.New(rand.NewPCG(seed, random.Uint64())), 0.3)
	}

	log.locked(func() { log.random = nil })
	for _, m := range f.Members() {
		start(m)
	}
	f.must(f.Clock.Walk(f.ctx, f.Clock.Now().Add(time.Minute), 4))
	windows := f.windows(epochs)
	log.release(random, 1)
	f.must(f.Clock.Settle(f.ctx))

	log.mu.Lock()
	defer log.mu.Unlock()
	for held := range log.acknowledged {
		if n := held.epoch - f.query.Plan.First; n < epochs && !log.handedOver[held] {
			t.Fatalf("proxy %s acknowledged a share in epoch %d and never delivered it", held.proxy, n)
		}
	}
	var counts [epochs][levels]int64
	for answer, pieces := range log.inTime {
		if n := answer.epoch - f.query.Plan.First; n < epochs && len(pieces) == shares {
			counts[n][log.sender[answer]]++
		}
	}
	var total int64
	for n, w := range windows {
		want := counts[n]
		if total += w.Answers; w.Answers != want[0]+want[1]+want[2] || w.Rejected != 0 {
			t.Fatalf("window %d has %d answers and %d rejected; by level, %v were delivered whole", n, w.Answers, w.Rejected, want)
		}
		for level, b := range w.Buckets {
			if got := b.Fraction * float64(w.Answers); math.Abs(got-float64(want[level])) > 0.01 {
				t.Errorf("window %d has %.2f answers at level %d, want %d", n, got, level, want[level])
			}
		}
	}
	t.Logf("%d answers counted, through %v", total, log.disturbed)
}

// scheduleMoments returns times in every stage of each epoch, in order.
func (f *testFleet) scheduleMoments(epochs int, random *rand.Rand) (moments []time.Time) {
	d := f.query.Plan.Deadlines
	bounds := []time.Duration{0, d.Evaluate.Std(), d.SendFrom.Std(), d.SendUntil.Std(), d.Seal.Std(), 3 * d.Seal.Std()}
	for n := range epochs {
		end := f.query.Query.End(f.query.Plan.First + query.Epoch(n))
		for i, from := range bounds[:len(bounds)-1] {
			moments = append(moments, end.Add(from), end.Add(from+time.Duration(random.Float64()*float64(bounds[i+1]-from))))
		}
	}
	return moments
}
