package share

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"privapprox/protocol/mechanism"
)

var recordSize = RecordSize(Size(eleven))

func job(k int) Job {
	return Job{Query: header.Query, Epoch: header.Epoch, Shares: k, Strata: 2, Mechanisms: map[uint32]*mechanism.Mechanism{1: eleven, 2: eleven}}
}

func record(id ID, revision uint32, share []byte) []byte {
	return append(binary.BigEndian.AppendUint32(id[:], revision), share...)
}

// split returns the k records of a fresh answer.
func split(h Header, stratum, k int, r *mechanism.Random) (records [][]byte) {
	var answer mechanism.Answer
	eleven.Randomize(&answer, mechanism.NewTruth(3), r)
	out := Split(nil, h, &answer, stratum, k, r)
	for share := range slices.Chunk(out[IDSize:], Size(eleven)) {
		records = append(records, record(ID(out), h.Revision, share))
	}
	return records
}

func flipped(record []byte, at int) []byte {
	record = slices.Clone(record)
	record[at] ^= 3
	return record
}

// runsOf gives run i to the operator named by letter i.
func runsOf(operators string, data ...[]byte) (runs []Run) {
	for i, records := range data {
		runs = append(runs, Run{operators[i : i+1], bytes.NewReader(records)})
	}
	return runs
}

func TestJoinOneID(t *testing.T) {
	r := mechanism.NewSeededRandom(1)
	two, three := split(header, 0, 2, r), split(header, 0, 3, r)
	altered := flipped(two[1], IDSize+revisionSize)
	stuffed := append([]byte{0xff, 0x0f}, make([]byte, 17)...)
	stuffing := [][]byte{record(header.ID(stuffed), 1, stuffed), record(header.ID(stuffed), 1, make([]byte, 19))}
	const good, odd, none = "{1 0 0 0 0}", "{1 0 1 0 0}", "{0 0 0 0 0}"
	const mismatched = "routes [] rejected 1/0 incomplete 0 lost 1 [{1 1 1 0 0} {1 1 1 0 0}]"
	const malformed = "routes [] rejected 1/1 incomplete 0 lost 0 [{1 1 0 0 0} {1 1 0 0 0}]"
	const incomplete = "routes [] rejected 0/0 incomplete 1 lost 1 [{1 0 0 1 0} {1 0 0 1 0}]"
	counted := func(route string, runs ...string) string {
		return fmt.Sprintf("routes [%s] rejected 0/0 incomplete 0 lost 0 %v", route, runs)
	}
	for _, c := range []struct {
		name, operators string
		k               int
		records         [][]byte
		want            string
	}{
		{"two of three", "abc", 2, [][]byte{two[0], nil, two[1]}, counted("101", good, none, good)},
		{"three of three", "abc", 3, three, counted("111", good, good, good)},
		{"failover", "abc", 2, [][]byte{two[0], two[0], two[1]}, counted("111", good, good, good)},
		{"failover past an operator's own share", "aab", 2, [][]byte{two[0], two[1], two[0]}, counted("111", good, good, good)},
		{"odd one out", "abc", 2, [][]byte{altered, two[0], two[1]}, counted("111", odd, good, good)},
		{"altered share", "ab", 2, [][]byte{two[0], altered}, mismatched},
		{"altered revision", "ab", 2, [][]byte{two[0], flipped(two[1], IDSize+3)}, mismatched},
		{"replay from another epoch", "ab", 2, split(Header{header.Query, 1, 1}, 0, 2, r), mismatched},
		{"unknown revision", "ab", 2, split(Header{header.Query, header.Epoch, 9}, 0, 2, r), malformed},
		{"unknown stratum", "ab", 2, split(header, 2, 2, r), malformed},
		{"every bucket set", "ab", 2, stuffing, malformed},
		{"one operator", "aa", 2, two, incomplete},
		{"one share twice", "ab", 2, [][]byte{two[0], two[0]}, incomplete},
		{"lone", "ab", 2, [][]byte{two[0], nil}, "routes [] rejected 0/0 incomplete 1 lost 0 [{1 0 0 1 1} " + none + "]"},
	} {
		tally := must(Join(job(c.k), runsOf(c.operators, c.records...)))
		var routes []uint32
		for _, g := range tally.Groups {
			routes = append(routes, slices.Repeat([]uint32{g.Route}, int(g.Answers))...)
		}
		got := fmt.Sprintf("routes %b rejected %d/%d incomplete %d lost %d %v", routes, tally.Rejected, tally.Malformed, tally.Incomplete, tally.Lost(), tally.Runs)
		if got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", c.name, got, c.want)
		}
	}
}

func TestJoinBoundsItsSearch(t *testing.T) {
	for forged, wantRejected := range map[int]int64{2: 0, 15: 1} {
		records := split(header, 0, 16, mechanism.NewSeededRandom(1))
		for i := range forged {
			records = slices.Insert(records, 0, flipped(records[len(records)-1], IDSize+revisionSize+i))
		}
		tally := must(Join(job(16), runsOf("abcdefghijklmnopqrstuvwxyzABCDE", records...)))
		if tally.Rejected != wantRejected || len(tally.Groups) != 1-int(wantRejected) {
			t.Errorf("%d forged shares: %+v", forged, tally)
		}
	}
}

// fleet sends n answers, each to two of three proxies.
func fleet(n int) [][]byte {
	data, r := make([][]byte, 3), mechanism.NewSeededRandom(1)
	for range n {
		first := r.IntN(3)
		for i, record := range split(Header{header.Query, header.Epoch, uint32(1 + r.IntN(2))}, r.IntN(2), 2, r) {
			data[(first+i)%3] = append(data[(first+i)%3], record...)
		}
	}
	for i := range data {
		data[i] = Sort(data[i], recordSize)
	}
	return data
}

func TestJoinInPartsEqualsJoinInOne(t *testing.T) {
	data := fleet(6000) // Each run is longer than readAhead.
	data[0] = data[0][5*recordSize:]
	whole := must(Join(job(2), runsOf("abc", data...)))
	var answers, ones int64
	for _, g := range whole.Groups {
		answers += g.Answers
		for _, n := range g.Ones {
			ones += n
		}
	}
	if len(whole.Groups) != 12 || answers != 5995 || ones != 2*answers || whole.Incomplete != 5 {
		t.Errorf("%+v", whole)
	}
	var sum Tally
	for half := range byte(2) {
		runs := runsOf("abc", data...)
		for i := range runs {
			var part []byte
			for record := range slices.Chunk(data[i], recordSize) {
				if record[0]>>7 == half {
					part = append(part, record...)
				}
			}
			runs[i].Records = iotest.OneByteReader(bytes.NewReader(part))
		}
		sum.Add(must(Join(job(2), runs)))
	}
	if !reflect.DeepEqual(&sum, whole) {
		t.Errorf("in parts %+v\nin one %+v", sum, whole)
	}
	if n := testing.AllocsPerRun(1, func() { must(Join(job(2), runsOf("abc", data...))) }); n > 100 {
		t.Errorf("%v allocations for 6,000 answers", n)
	}
}

func TestLostCapsLoneShares(t *testing.T) {
	tally := Tally{Rejected: 5, Malformed: 2, Incomplete: 1011, Runs: []RunTally{{Lone: 4}, {Lone: 1000}, {Lone: 6}}}
	if got := tally.Lost(); got != 3+1+4+6+6 {
		t.Errorf("Lost() = %d", got)
	}
}

func TestJoinRefusesBrokenRuns(t *testing.T) {
	run := fleet(30)[0]
	for want, records := range map[string]io.Reader{
		"record 2 is not in increasing order": bytes.NewReader(slices.Concat(run[:recordSize], run)),
		"record 3 is not in increasing order": bytes.NewReader(slices.Concat(run[:2*recordSize], run)),
		"cut short in record 2":               bytes.NewReader(run[:recordSize+1]),
		"unexpected EOF":                      io.MultiReader(bytes.NewReader(run), iotest.ErrReader(io.ErrUnexpectedEOF)),
	} {
		if _, err := Join(job(2), []Run{{"a", nil}, {"b", records}}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzJoin(f *testing.F) {
	data := fleet(4)
	f.Add(data[0], data[1], data[2])
	f.Fuzz(func(t *testing.T, a, b, c []byte) {
		_, rawErr := Join(job(2), runsOf("abc", a, b, c))
		data, ids := [][]byte{a, b, c}, map[ID]bool{}
		for i, raw := range data {
			data[i] = Sort(slices.Clone(raw[:len(raw)-len(raw)%recordSize]), recordSize)
			if rawErr == nil && !bytes.Equal(raw, data[i]) {
				t.Fatal("Join accepted what is not a run")
			}
			for record := range slices.Chunk(data[i], recordSize) {
				ids[ID(record)] = true
			}
		}
		tally := must(Join(job(2), runsOf("abc", data...)))
		total := tally.Rejected + tally.Incomplete
		for _, g := range tally.Groups {
			total += g.Answers
		}
		if total != int64(len(ids)) || tally.Lost() < 0 {
			t.Fatalf("%d IDs gave %+v", len(ids), tally)
		}
	})
}

func BenchmarkJoin(b *testing.B) {
	const n = 100_000
	data := fleet(n)
	for b.Loop() {
		must(Join(job(2), runsOf("abc", data...)))
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N*n), "ns/answer")
}
