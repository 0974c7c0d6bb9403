package share

import (
	"bytes"
	"crypto/subtle"
	"encoding/hex"
	"slices"
	"strconv"
	"testing"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var (
	header = Header{Query: query.ID{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}, Epoch: 855984, Revision: 1}
	eleven = must(mechanism.New(mechanism.Params{Kind: mechanism.Subset, A: mechanism.One / 2, W: 2}, 11, 1))
)

func TestVector(t *testing.T) {
	// The ID is the start of the SHA-256 of these 55 bytes:
	//
	//	5041736861726531                  "PAshare1"
	//	000102030405060708090a0b0c0d0e0f  query
	//	00000000000d0fb0                  epoch 855984
	//	00000001                          revision
	//	0408                              bucket 2, and bit 11: "no value"
	//	01                                stratum
	//	a0a1a2a3a4a5a6a7a8a9aaabacadaeaf  nonce
	const (
		id     = "705b4c6ff483da0718ec1a41743b92c9"
		share1 = "101112131415161718191a1b1c1d1e1f202122" // the random one
		share2 = "141913b3b5b7b5b3bdbfbdb3b5b7b5b38d8f8d" // M XOR share 1
	)
	tally := must(Join(job(2), []Run{
		{"a", bytes.NewReader(must(hex.DecodeString(id + "00000001" + share1)))},
		{"b", bytes.NewReader(must(hex.DecodeString(id + "00000001" + share2)))},
	}))
	if g := tally.Groups; len(g) != 1 || g[0].Stratum != 1 || !slices.Equal(g[0].Ones, []int64{2: 1, 11: 1}) {
		t.Errorf("%+v", tally)
	}
}

func TestSplit(t *testing.T) {
	r := mechanism.NewSeededRandom(1)
	for _, buckets := range []int{11, 1000} {
		m := must(mechanism.New(must(mechanism.Best(2, buckets, 1)), buckets, 1))
		var answer mechanism.Answer
		m.Randomize(&answer, mechanism.NewTruth(3), r)
		for _, k := range []int{2, 3, 16} {
			out := Split([]byte("kept"), header, &answer, 7, k, r)
			if string(out[:4]) != "kept" || len(out) != 4+IDSize+k*Size(m) {
				t.Fatalf("k = %d: %x", k, out)
			}
			message := make([]byte, Size(m))
			for share := range slices.Chunk(out[4+IDSize:], Size(m)) {
				if bytes.HasPrefix(message, append(slices.Clone(answer.Bytes()), 7)) || bytes.Contains(share, make([]byte, 8)) {
					t.Errorf("k = %d: fewer than k shares show the answer", k)
				}
				subtle.XORBytes(message, message, share)
			}
			if !bytes.HasPrefix(message, append(slices.Clone(answer.Bytes()), 7)) || header.ID(message) != ID(out[4:]) {
				t.Errorf("k = %d: the shares give %x", k, message)
			}
			if again := Split(nil, header, &answer, 7, k, r); ID(again) == ID(out[4:]) {
				t.Error("equal answers have equal IDs")
			}
			if n := testing.AllocsPerRun(10, func() { Split(out[:0], header, &answer, 7, k, r) }); n != 0 {
				t.Errorf("%d buckets: %v allocations", buckets, n)
			}
		}
	}
}

func TestSplitRefusesOneShare(t *testing.T) {
	defer func() {
		if recover() == nil {
			t.Error("an answer went out in the clear")
		}
	}()
	split(header, 0, 1, mechanism.NewSeededRandom(1))
}

func TestSortIgnoresArrivalOrder(t *testing.T) {
	const size = 39
	r := mechanism.NewSeededRandom(1)
	for _, n := range []int{0, 1, 2, 3, 100, 5000, smallPart/size + 1} {
		for _, chosen := range []int{0, 2, 8, 15} { // leading ID bytes that all records share
			records := make([][]byte, n)
			for i := range records {
				records[i] = make([]byte, size)
				r.Read(records[i][chosen:])
			}
			got := Sort(bytes.Join(records, nil), size)
			slices.SortFunc(records, bytes.Compare)
			want := bytes.Join(slices.CompactFunc(records, func(a, b []byte) bool { return ID(a) == ID(b) }), nil)
			if !bytes.Equal(got, want) {
				t.Errorf("%d records with %d chosen bytes are not the smallest of each ID, in order", n, chosen)
			}
		}
	}
}

// Answers that are all the same fill a group's one-byte counters fastest.
func TestGroupCountsEveryBit(t *testing.T) {
	m := must(mechanism.New(mechanism.Params{Kind: mechanism.TwoCoin, P: mechanism.One / 2, Q: mechanism.One / 2}, 70, 1))
	g, want, r := newGroup(groupKey{}, m), make([]int64, m.Bits()), mechanism.NewSeededRandom(1)
	var answer mechanism.Answer
	for i := range 3000 {
		if i%600 < 10 {
			m.Randomize(&answer, mechanism.Truth{}, r)
		}
		g.add(answer.Bytes())
		m.Tally(want, answer.Bytes())
	}
	if g.flush(); !slices.Equal(g.Ones, want) {
		t.Errorf("counted %v, want %v", g.Ones, want)
	}
}

func BenchmarkSort(b *testing.B) {
	for _, n := range []int{100_000, 1_000_000, 10_000_000} {
		b.Run(strconv.Itoa(n), func(b *testing.B) {
			records, r := make([]byte, 39*n), mechanism.NewSeededRandom(1)
			b.ReportAllocs()
			for b.Loop() {
				b.StopTimer()
				r.Read(records)
				b.StartTimer()
				Sort(records, 39)
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*n), "ns/record")
		})
	}
}
