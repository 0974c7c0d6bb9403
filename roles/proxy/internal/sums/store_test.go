package sums

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/share"
	"privapprox/protocol/summed"
	"privapprox/protocol/wire"
	"privapprox/roles/proxy/internal/spool"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func succeed(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// pair is the two stores of one batch of 11 bins.
type pair struct {
	testing.TB
	*summed.Mechanism
	query   *query.Signed
	plan    *plan.Signed
	terms   Terms
	sharder *summed.Sharder
	limit   int64
	keys    [2]crypto.PrivKey
	dirs    [2]string
	stores  [2]*Store
	slots   uint64
	lost    int
}

func newPair(t testing.TB, limit int64) *pair {
	p := &pair{TB: t, limit: limit}
	keys, consent := make(map[peer.ID]crypto.PrivKey), summed.Consent{}
	var cell []fleet.Member
	for _, operator := range []string{"one", "two"} {
		key, _, _ := crypto.GenerateEd25519Key(nil)
		id := must(peer.IDFromPrivateKey(key))
		keys[id], consent[id] = key, operator
		cell = append(cell, fleet.Member{ID: id, Operator: operator})
	}
	q := must(query.Parse("q.toml", []byte("name = 'q'\nsql = 'SELECT 1'\nevery = '1h'\nmode = 'summed'\n"+
		"buckets = ['=0', '=1', '=2', '=3', '=4', '=5', '=6', '=7', '=8', '=9']\n[budget]\nepsilon_per_day = 4.0")))
	start, signer := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC), keys[cell[0].ID]
	p.query = must(query.Sign(signer, cell[1].ID, q, start))
	p.plan = must(plan.Sign(signer, p.query, must(plan.First(p.query, plan.Fleet{Clients: 1e5}, start))))
	p.Mechanism = p.plan.Scheme.(scheme.Summed).Mechanism
	p.sharder = must(p.Sharder(p.query.ID, p.plan.First, p.plan.Raw.Digest(), consent.Pairs(cell, 0)[0]))
	end := p.query.End(p.plan.First)
	p.terms = Terms{SealAt: end.Add(time.Minute), ExchangeAt: end.Add(2 * time.Minute), ReleaseAt: end.Add(3 * time.Minute), MinBatch: 2}
	for side, id := range p.sharder.Header().Pair {
		p.keys[side] = keys[id]
		p.dirs[side] = t.TempDir()
		succeed(t, p.open(side))
		t.Cleanup(func() { p.stores[side].Close() })
	}
	return p
}

func (p *pair) open(side int) error {
	lost := func(error) { p.lost++ }
	beside := must(spool.Open(filepath.Join(p.dirs[side], "shares"), p.limit, lost))
	s, err := Open(filepath.Join(p.dirs[side], "reports"), p.keys[side], beside, lost)
	if err == nil {
		if p.stores[side] != nil {
			p.stores[side].Close()
		}
		p.stores[side] = s
	}
	return err
}

// accept gives both stores some more reports, and returns the first error.
func (p *pair) accept(n int) error {
	h, random := p.sharder.Header(), mechanism.NewRandom()
	var reports [][]byte
	for i := range n {
		reports = append(reports, must(p.sharder.Shard(nil, mechanism.NewTruth(i%10), random)))
	}
	for side, s := range p.stores {
		terms := p.terms
		terms.Width = p.ShareSize(summed.Side(side))
		r := &wire.Reports{Plan: h.Plan, Pair: h.Pair}
		r.Batch = wire.Batch{Header: share.Header{Query: h.Query, Epoch: h.Epoch}, ShareSize: terms.Width}
		for slot, report := range reports {
			id, piece := p.Share(report, summed.Side(side))
			r.Batch.Add(uint32(slot), id, piece)
		}
		if err := s.Accept(r, p.query, p.plan, terms, p.slots, make([]wire.Verdict, n)); err != nil {
			return err
		}
	}
	p.slots += uint64(n)
	return nil
}

func (p *pair) sealTime() time.Time { return p.terms.SealAt }

// hear seals both stores, and gives one the other's list.
func (p *pair) hear(side int) {
	own, _ := p.stores[side].Find(p.sharder.Header(), p.terms.SealAt)
	other, _ := p.stores[1-side].Find(p.sharder.Header(), p.terms.SealAt)
	list := must(other.List())
	defer list.Close()
	succeed(p, own.Hear(list, other.Entries))
}

// deliver returns a store's run, which it keeps if the aggregator refuses.
func (p *pair) deliver(side int, refusal error) (run []byte) {
	must(p.stores[side].Advance(p.terms.ReleaseAt, p.terms.ReleaseAt))
	key := spool.Key{Query: p.query.ID, Epoch: p.plan.First}
	err := p.stores[side].Deliver(key, p.terms.ReleaseAt, func(_ wire.RunHeader, records io.Reader) (query.Epoch, error) {
		run = must(io.ReadAll(records))
		return 0, refusal
	})
	if !errors.Is(err, refusal) {
		p.Fatal(err)
	}
	return run
}

func (p *pair) file(pattern string) string {
	return must(filepath.Glob(filepath.Join(p.stores[0].folder, pattern)))[0]
}

func TestWhatIsAcknowledgedIsSummedWithinTheCap(t *testing.T) {
	p := newPair(t, 200<<10)
	var err error
	for err == nil {
		err = p.accept(10)
	}
	if !errors.Is(err, spool.ErrFull) || p.slots < 50 {
		t.Fatalf("after %d reports: %v", p.slots, err)
	}
	used := p.stores[0].spool.Usage().Bytes
	if succeed(t, p.open(0)); p.stores[0].spool.Usage().Bytes != used {
		t.Errorf("a restart changed the bytes in use from %d to %d", used, p.stores[0].spool.Usage().Bytes)
	}
	raw := must(os.Stat(p.file("*.shares"))).Size()
	var halves [2]*summed.Half
	p.hear(0)
	p.hear(1)
	for _, suffix := range []string{preparedSuffix, listSuffix, partnerSuffix} {
		raw += must(os.Stat(p.file("*" + suffix))).Size()
	}
	if raw > p.limit {
		t.Errorf("the files take %d bytes of %d", raw, p.limit)
	}
	for side, s := range p.stores {
		succeed(t, s.Sum(p.sealTime))
		halves[side] = must(p.ParseRecord(p.deliver(side, nil)))
		if left := s.spool.Usage().Bytes; left != 0 {
			t.Errorf("%d bytes are still counted", left)
		}
	}
	if _, err := p.Combine(halves[0], halves[1]); err != nil || halves[0].Kept != int64(p.slots) {
		t.Errorf("of %d reports, got %+v, %v", p.slots, halves[0], err)
	}
}

func TestAHalfThatCannotBeWrittenIsNotMadeAgain(t *testing.T) {
	p := newPair(t, 1<<30)
	succeed(t, p.accept(5))
	p.hear(0)
	obstacle := strings.TrimSuffix(p.file("*"+listSuffix), listSuffix) + halfSuffix
	succeed(t, os.Mkdir(obstacle, 0o700))
	if err := p.stores[0].Sum(p.sealTime); !errors.Is(err, fs.ErrExist) {
		t.Fatalf("the write gave %v", err)
	}
	succeed(t, os.Remove(obstacle))
	if half := must(p.ParseRecord(p.deliver(0, io.EOF))); half.Sum == nil {
		t.Error("the half was not sent from memory")
	}
	succeed(t, p.open(0))
	succeed(t, p.stores[0].Sum(p.sealTime))
	if half := must(p.ParseRecord(p.deliver(0, nil))); half.Sum != nil {
		t.Error("the batch has a second sum")
	}
}

func TestDamageReopensNoEpochAndANewerFormatIsRefused(t *testing.T) {
	p := newPair(t, 1<<30)
	succeed(t, p.accept(5))
	p.hear(0)
	for _, path := range []string{p.file("*" + epochSuffix), p.file("sealed.json")} {
		succeed(t, os.WriteFile(path, []byte(`{"version":2}`), 0o600))
		if err := p.open(0); err == nil || !strings.Contains(err.Error(), path) {
			t.Errorf("a newer format gave %v", err)
		}
		succeed(t, os.WriteFile(path, []byte("damage"), 0o600))
		succeed(t, os.Chtimes(path, p.terms.SealAt, p.terms.SealAt))
		succeed(t, p.open(0))
		if err := p.accept(1); !errors.Is(err, spool.ErrSealed) {
			t.Errorf("after damage to %s, a report got %v", path, err)
		}
	}
	if left := must(os.ReadDir(p.stores[0].folder)); len(left) != 1 || p.lost != 2 {
		t.Errorf("%d losses were reported, and %v are left", p.lost, left)
	}
}

func FuzzEpochFile(f *testing.F) {
	p := newPair(f, 1<<30)
	succeed(f, p.accept(1))
	path := p.file("*" + epochSuffix)
	f.Add(must(os.ReadFile(path)))
	f.Fuzz(func(t *testing.T, data []byte) {
		succeed(t, os.WriteFile(path, data, 0o600))
		_, _ = readMarks(path, func(error) {})
		if e, err := p.stores[0].readEpoch(path); err == nil && e.Batches[0].mechanism.Variance() != p.Variance() {
			t.Errorf("σ² changed to %g", e.Batches[0].mechanism.Variance())
		}
	})
}
