package summed

import (
	"bytes"
	"errors"
	"math"
	"slices"
	"testing"

	"github.com/cloudflare/circl/vdaf/prio3/arith/fp128"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"

	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func inTurn(jobs []func()) {
	for _, job := range jobs {
		job()
	}
}

// batch is two proxies and the reports that each holds.
type batch struct {
	*Mechanism
	sharder   *Sharder
	verifiers [2][]*Verifier
	prepared  [2][][]byte
	random    *mechanism.Random
}

func newBatch(m *Mechanism) *batch {
	b := &batch{Mechanism: m, random: mechanism.NewSeededRandom(3)}
	keys, consent := make(map[peer.ID]crypto.PrivKey), Consent{}
	var cell []fleet.Member
	for _, operator := range []string{"one", "two"} {
		key, _, _ := crypto.GenerateEd25519Key(coins{b.random})
		id := must(peer.IDFromPrivateKey(key))
		keys[id], consent[id] = key, operator
		cell = append(cell, fleet.Member{ID: id, Operator: operator})
	}
	b.sharder = must(m.Sharder(query.ID{1}, 5, [32]byte{2}, consent.Pairs(cell, 5)[0]))
	for side, id := range b.sharder.Header().Pair {
		for range 2 {
			b.verifiers[side] = append(b.verifiers[side], must(m.Verifier(b.sharder.Header(), keys[id])))
		}
	}
	return b
}

func (b *batch) report(buckets ...int) []byte {
	return must(b.sharder.Shard(nil, mechanism.NewTruth(buckets...), b.random))
}

func (b *batch) send(report []byte, sides ...Side) {
	for _, side := range sides {
		id, share := b.Share(report, side)
		b.prepared[side] = append(b.prepared[side], b.verifiers[side][0].Prepare(nil, [IDSize]byte(id), share))
		slices.SortStableFunc(b.prepared[side], func(x, y []byte) int { return bytes.Compare(x[:IDSize], y[:IDSize]) })
	}
}

func (b *batch) list(side Side) (entries []byte) {
	for _, record := range b.prepared[side] {
		entries = append(entries, record[:b.EntrySize()]...)
	}
	return entries
}

func (b *batch) release(side Side, partners []byte, minBatch int) (*Half, error) {
	return Release(b.verifiers[side], bytes.NewReader(slices.Concat(b.prepared[side]...)), bytes.NewReader(partners), minBatch, inTurn)
}

func (b *batch) halves(minBatch int) (first, second *Half) {
	return must(b.release(First, b.list(Second), minBatch)), must(b.release(Second, b.list(First), minBatch))
}

// At σ² = 0.01 the noise is other than 0 once in 10²¹.
const noNoise = 1

func TestOnlyValidReportsOfBothProxiesAreSummed(t *testing.T) {
	b := newBatch(withVariance(t, noNoise, 3))
	for _, buckets := range [][]int{{0}, {2}, {2}, {}, {7}, {-1, 1}} {
		b.send(b.report(buckets...), First, Second)
	}
	b.send(b.report(0), First)
	b.send(b.report(0), Second)
	b.send(b.report(0), First, First, Second)
	for _, at := range []int{0, publicSize, b.ShareSize(First) - 40, b.ShareSize(First), b.ShareSize(First) + publicSize} {
		altered := b.report(0)
		altered[IDSize+at] ^= 1
		b.send(altered, First, Second)
	}

	first, second := b.halves(6)
	for _, half := range []*Half{first, second} {
		if half.Kept != 6 || half.Incomplete != 2 || half.Rejected != 6 {
			t.Errorf("got %+v, want 6 kept, 2 incomplete and 6 rejected", half)
		}
	}
	if counts, err := b.Combine(first, second); err != nil || !slices.Equal(counts, []int64{1, 1, 2, 2}) {
		t.Errorf("the counts are %v, %v", counts, err)
	}
	first, second = b.halves(7)
	if _, err := b.Combine(first, second); first.Sum != nil || second.Sum != nil || !errors.Is(err, ErrUnderBatch) {
		t.Errorf("a batch under the minimum gave a sum: %v", err)
	}
}

func TestADishonestListOnlyTakesReportsOut(t *testing.T) {
	b := newBatch(withVariance(t, noNoise, 3))
	for range 4 {
		b.send(b.report(1), First, Second)
	}
	size, honest := b.EntrySize(), b.list(Second)
	flipped := func(at int) []byte {
		list := slices.Clone(honest)
		list[at] ^= 1
		return list
	}
	for name, list := range map[string][]byte{
		"another public share":   flipped(IDSize),
		"another verifier share": flipped(IDSize + publicSize),
		"another joint seed":     flipped(size - 1),
		"a report twice":         slices.Concat(honest[:size], honest),
		"our own entry":          slices.Concat(b.list(First)[:size], honest[size:]),
	} {
		if half := must(b.release(First, list, 1)); half.Kept != 3 || half.Rejected != 1 {
			t.Errorf("%s: got %+v, want 3 kept and 1 rejected", name, half)
		}
	}
	for _, list := range [][]byte{slices.Concat(honest, honest), honest[:len(honest)-1]} {
		if _, err := b.release(First, list, 1); !errors.Is(err, ErrBadList) {
			t.Errorf("a bad list gave %v", err)
		}
	}
}

func TestCombineRefusesWhatNoiseCannotExplain(t *testing.T) {
	b := newBatch(withVariance(t, 50, 3)) // the two noises have a deviation of 1
	half := func(bins ...fp128.Fp) *Half { return &Half{Kept: 100, Sum: must(fp128.Vec(bins).MarshalBinary())} }
	zero := half(make([]fp128.Fp, 4)...)
	wrapped, big := element(25), element(1<<32)
	big.Sqr(&big)
	wrapped.AddAssign(&big) // 25 + 2⁶⁴
	for name, c := range map[string]struct {
		second *Half
		want   error
	}{
		"a negative bin":    {half(element(-7), element(107), element(0), element(0)), nil},
		"too negative":      {half(element(-8), element(54), element(54), element(0)), ErrImplausible},
		"too high":          {half(element(108), element(-4), element(-4), element(0)), ErrImplausible},
		"a wrong total":     {half(element(25), element(25), element(25), element(38)), ErrImplausible},
		"over 64 bits":      {half(wrapped, element(25), element(25), element(25)), ErrImplausible},
		"a missing bin":     {half(element(50), element(25), element(25)), ErrImplausible},
		"another count":     {&Half{Kept: 99, Sum: zero.Sum}, ErrDisagree},
		"other reports":     {&Half{Kept: 100, IDs: [32]byte{1}, Sum: zero.Sum}, ErrDisagree},
		"one half withheld": {&Half{Kept: 100}, ErrImplausible},
	} {
		if _, err := b.Combine(zero, c.second); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

// The auditor is the partner and the aggregator together. They cut a batch down
// to one report, and take their own share off the honest proxy's half, which
// leaves the true bin and that proxy's noise.
//
// A device that moves between two bins shifts each by 1, so ρ is the mean of
// their 1/variance. The audit bounds that from above, at the worst two bins.
func TestAuditOfAnHonestProxy(t *testing.T) {
	const releases, bins = 3000, 4
	b := newBatch(withVariance(t, 400, bins-1))
	b.send(b.report(1), First, Second)
	partners := make(fp128.Vec, bins)
	if err := partners.UnmarshalBinary(b.prepared[Second][0][b.EntrySize():][:b.vectorSize()]); err != nil {
		t.Fatal(err)
	}
	var seen [bins][]float64
	for range releases {
		view := make(fp128.Vec, bins)
		if err := view.UnmarshalBinary(must(b.release(First, b.list(Second), 1)).Sum); err != nil {
			t.Fatal(err)
		}
		view.AddAssign(partners)
		for bin := range view {
			count, _ := signed(view[bin])
			seen[bin] = append(seen[bin], float64(count))
		}
	}
	chi := distuv.ChiSquared{K: releases - 1}
	high, low := chi.Quantile(1-falseAlarm/bins), chi.Quantile(falseAlarm/bins)
	bound := func() float64 {
		var leaks []float64
		for bin := range seen {
			leaks = append(leaks, high/(chi.K*stat.Variance(seen[bin], nil)))
		}
		slices.Sort(leaks)
		return (leaks[bins-1] + leaks[bins-2]) / 2
	}
	claimed := float64(b.PicoRho()) / Pico
	t.Logf("ρ is claimed to be %.3f, and the audit puts it under %.3f", claimed, bound())
	if bound() > claimed*high/low {
		t.Errorf("the audit cannot put ρ under %.3f", claimed*high/low)
	}
	// Noise that two bins share would cancel in their difference.
	if r := stat.Correlation(seen[0], seen[1], nil); math.Abs(r) > 5/math.Sqrt(releases) {
		t.Errorf("two bins' noise has a correlation of %.2f", r)
	}
	clear(seen[bins-1])
	if bound() <= claimed*high/low {
		t.Error("the audit misses a bin without noise")
	}
}

func TestConsentNarrowsTheEpochsPairs(t *testing.T) {
	cell := []fleet.Member{{ID: "c", Operator: "z"}, {ID: "a", Operator: "x"}, {ID: "b", Operator: "y"}, {ID: "d", Operator: "z"}}
	if got, want := Pairs(cell, 7), []Pair{{"a", "d"}, {"b", "c"}, {"b", "d"}, {"a", "b"}, {"a", "c"}}; !slices.Equal(got, want) {
		t.Errorf("epoch 7 has the pairs %q, want %q", got, want)
	}
	for name, c := range map[string]struct {
		consent Consent
		want    []Allowed
	}{
		"none":                         {nil, nil},
		"one proxy":                    {Consent{"a": "x"}, nil},
		"one operator, says the owner": {Consent{"a": "x", "b": "x"}, nil},
		"one operator, says the fleet": {Consent{"c": "v", "d": "w"}, nil},
		"not in the manifest":          {Consent{"a": "x", "e": "w"}, nil},
		"two operators":                {Consent{"a": "x", "b": "y"}, []Allowed{{Pair{"a", "b"}}}},
	} {
		if got := c.consent.Pairs(cell, 7); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
	if _, err := withVariance(t, 100, 1).Sharder(query.ID{}, 0, [32]byte{}, Allowed{}); err == nil {
		t.Error("a report can be made without consent")
	}
}

func TestVerifyKeyRefusesAKeyOfLowOrder(t *testing.T) {
	own, _, _ := crypto.GenerateEd25519Key(nil)
	neutral := must(peer.IDFromPublicKey(must(crypto.UnmarshalEd25519PublicKey(append([]byte{1}, make([]byte, 31)...)))))
	if _, err := verifyKey(own, neutral, Header{}); err == nil {
		t.Error("a secret of zero was accepted")
	}
	self := must(peer.IDFromPrivateKey(own))
	if must(verifyKey(own, self, Header{Epoch: 1})) == must(verifyKey(own, self, Header{Epoch: 2})) {
		t.Error("two epochs share a verify key")
	}
}

func FuzzRecord(f *testing.F) {
	m := withVariance(f, noNoise, 1)
	f.Add(m.AppendRecord(nil, Header{}, 1, &Half{Kept: 40, Rejected: 2, IDs: [32]byte{3}, Sum: bytes.Repeat([]byte{1}, 32)}))
	f.Add(m.AppendRecord(nil, Header{}, 1, &Half{Incomplete: 5}))
	f.Fuzz(func(t *testing.T, record []byte) {
		if half, err := m.ParseRecord(record); err == nil && !bytes.Equal(m.AppendRecord(nil, Header{}, 0, half)[countsAt:], record[countsAt:]) {
			t.Fatalf("%x reads as %+v", record, half)
		}
	})
}

func FuzzRelease(f *testing.F) {
	b := newBatch(withVariance(f, noNoise, 3))
	report := b.report(1)
	_, share := b.Share(report, First)
	b.send(report, First, Second)
	f.Add(share, b.list(Second))
	f.Fuzz(func(t *testing.T, share, list []byte) {
		prepared := b.verifiers[First][0].Prepare(nil, [IDSize]byte(report), share)
		if len(prepared) != b.PreparedSize() {
			t.Fatalf("a prepared share has %d bytes", len(prepared))
		}
		half, err := Release(b.verifiers[First], bytes.NewReader(prepared), bytes.NewReader(list), 1, inTurn)
		if err == nil && half.Kept > 1 {
			t.Fatalf("one report gave %+v", half)
		}
		_, _ = b.Combine(&Half{Sum: share}, &Half{Sum: list})
	})
}
