package outbox

import (
	"bytes"
	"crypto/subtle"
	"math"
	"slices"
	"testing"

	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/share"
)

// newEntry has one proxy for each letter of operators.
func newEntry(t *testing.T, k int, operators string, answers int, random *mechanism.Random) *Entry {
	t.Helper()
	m, err := mechanism.New(mechanism.Params{Kind: mechanism.Subset, W: 1, A: mechanism.ProbOf(0.6)}, 3, 1)
	if err != nil {
		t.Fatal(err)
	}
	p := &Entry{Label: Label{Shares: k, ShareSize: share.Size(m)}}
	for _, operator := range operators {
		p.Proxies = append(p.Proxies, fleet.Member{Operator: string(operator)})
	}
	var answer mechanism.Answer
	for slot := range uint32(answers) {
		m.Randomize(&answer, mechanism.NewTruth(1), random)
		p.Slots = append(p.Slots, slot)
		p.Answers = share.Split(p.Answers, p.Header, &answer, 0, k, random)
	}
	return p
}

func allUp(p *Entry) []bool { return slices.Repeat([]bool{true}, len(p.Proxies)) }

// received is the bytes that each operator has been sent, by message ID.
type received map[share.ID]map[string][]byte

func (r received) take(t *testing.T, p *Entry, proxy int) (sent []int) {
	t.Helper()
	sent, operator := p.Owed(proxy), p.Proxies[proxy].Operator
	for _, answer := range sent {
		_, id, piece := p.Share(answer, proxy)
		if r[share.ID(id)] == nil {
			r[share.ID(id)] = make(map[string][]byte)
		}
		if before := r[share.ID(id)][operator]; before != nil && !bytes.Equal(before, piece) {
			t.Fatalf("operator %s got two shares of one answer; proxies %v, routes %v", operator, p.Proxies, p.Routes)
		}
		r[share.ID(id)][operator] = piece
	}
	return sent
}

func TestNoOperatorEverGetsTwoSharesOfOneAnswer(t *testing.T) {
	failovers := 0
	for seed := range uint64(2000) {
		random := mechanism.NewSeededRandom(seed)
		k := 2 + random.IntN(4)
		operators := []byte("abcde"[:k])
		for range random.IntN(k) {
			operators = append(operators, "abcdefg"[random.IntN(k+2)])
		}
		random.Shuffle(len(operators), func(i, j int) { operators[i], operators[j] = operators[j], operators[i] })
		p, seen := newEntry(t, k, string(operators), 4, random), received{}
		someUp := func() []bool {
			up := allUp(p)
			for i := range up {
				up[i] = random.IntN(3) > 0
			}
			return up
		}
		p.Route(someUp(), random)
		for range 8 {
			for proxy, acknowledged := range someUp() {
				if sent := seen.take(t, p, proxy); acknowledged {
					p.Acknowledge(proxy, sent[:random.IntN(len(sent)+1)])
				}
			}
			if p.Failover(someUp(), random) {
				failovers++
			}
			if random.IntN(3) == 0 { // a restart keeps only what is stored
				p = &Entry{Label: p.Label, Slots: p.Slots, Answers: p.Answers, Routes: p.Routes}
			}
		}
		for proxy := range p.Proxies {
			p.Acknowledge(proxy, seen.take(t, p, proxy))
		}
		if !p.Whole() || p.Delivered() != 4 || len(seen) != 4 {
			t.Fatalf("seed %d: %d of 4 answers delivered once every proxy is up", seed, p.Delivered())
		}
		for id, byOperator := range seen {
			message, counted := make([]byte, p.ShareSize), make(map[string]bool)
			for _, piece := range byOperator {
				if !counted[string(piece)] {
					counted[string(piece)] = true
					subtle.XORBytes(message, message, piece)
				}
			}
			if p.Header.ID(message) != id {
				t.Fatalf("seed %d: the shares sent do not make the answer", seed)
			}
		}
	}
	if failovers < 1000 {
		t.Errorf("only %d failovers were tried", failovers)
	}
}

func TestAShareFailsOverToTheSpareProxy(t *testing.T) {
	random := mechanism.NewSeededRandom(1)
	p := newEntry(t, 2, "abc", 50, random)
	p.Route([]bool{true, true, false}, random)
	if len(p.Owed(2)) != 0 {
		t.Error("shares were routed to a proxy that is down")
	}
	p.Acknowledge(0, p.Owed(0))
	if !p.Failover([]bool{true, false, true}, random) || len(p.Owed(0)) != 0 || len(p.Owed(2)) != 50 || p.Delivered() != 0 {
		t.Fatalf("routes after the failover: %v", p.Routes)
	}
	if p.Acknowledge(2, p.Owed(2)); p.Delivered() != 50 || len(p.Owed(1)) != 0 {
		t.Errorf("%d delivered", p.Delivered())
	}
}

// uniform reports whether consecutive answers take the 6 routes of 2 shares over
// 3 proxies uniformly and independently. By Hoeffding's bound, one of the 36
// pairs strays by √(n·ln(72/10⁻⁶)/2) with probability under 10⁻⁶.
func uniform(routes []byte) bool {
	counts, n := make(map[string]float64), float64(len(routes)/6)
	for pair := range slices.Chunk(routes, 6) {
		counts[string(pair)]++
	}
	for _, count := range counts {
		if math.Abs(count-n/36) > math.Sqrt(n*math.Log(72e6)/2) {
			return false
		}
	}
	return len(counts) == 36
}

func TestTheFirstRoutesAreUniformAndIndependent(t *testing.T) {
	random := mechanism.NewSeededRandom(1)
	p := newEntry(t, 2, "abc", 200_000, random)
	if p.Route(allUp(p), random); !uniform(p.Routes) {
		t.Error("the routes are not uniform")
	}
	for answer := 1; answer < len(p.Slots); answer += 10 {
		copy(p.routes(answer), p.routes(answer-1))
	}
	if uniform(p.Routes) {
		t.Error("the test misses a gateway that reuses one route in ten")
	}
}

func TestTheMostSharesAreDelivered(t *testing.T) {
	random := mechanism.NewSeededRandom(1)
	p := newEntry(t, fleet.MaxShares, "abcdefghijklmnop", 1, random)
	p.Route(allUp(p), random)
	for proxy := range p.Proxies {
		if p.Delivered() != 0 {
			t.Fatalf("delivered after %d shares", proxy)
		}
		p.Acknowledge(proxy, p.Owed(proxy))
	}
	if p.Delivered() != 1 {
		t.Error("not delivered after every share")
	}
}

func TestSharesMayDifferInSize(t *testing.T) {
	id := bytes.Repeat([]byte{'i'}, share.IDSize)
	e := &Entry{
		Label:   Label{Shares: 2, ShareSize: 2, FirstExtra: 3, Proxies: make([]fleet.Member, 2)},
		Slots:   []uint32{4, 7},
		Answers: slices.Concat(id, []byte("aaaaabb"), id, []byte("cccccdd")),
		Routes:  []byte{1, 2, 1, 2},
	}
	for i, want := range []string{"aaaaa", "bb", "ccccc", "dd"} {
		if _, gotID, got := e.Share(i/2, i%2); !e.Whole() || string(got) != want || !bytes.Equal(gotID, id) {
			t.Errorf("share %d is %q with ID %q, want %q", i, got, gotID, want)
		}
	}
}
