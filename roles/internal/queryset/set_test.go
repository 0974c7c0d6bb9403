package queryset

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles"
)

// party is the seed of a key.
type party byte

const (
	owner party = iota
	aggregator
	analyst
	stranger
)

var now = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func (p party) key() crypto.PrivKey {
	key, _, _ := crypto.GenerateEd25519Key(bytes.NewReader(bytes.Repeat([]byte{byte(p)}, 32)))
	return key
}

func (p party) id() peer.ID { return must(peer.IDFromPrivateKey(p.key())) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func manifest(version uint64, asker party) protocol.Signed {
	return must(fleet.SignManifest(owner.key(), &fleet.Manifest{
		Name: "test", Version: version, Shares: 2, MinBatch: 1,
		Policy:      fleet.SuggestedPolicy{MaxEpsilonPerAnswer: 4, MaxEpsilonPerDay: 100},
		Aggregators: []fleet.Member{{ID: aggregator.id(), Addresses: []string{"/ip4/127.0.0.1/tcp/4100"}}},
		Analysts:    []fleet.Member{{ID: asker.id()}},
	}))
}

func newSet(t testing.TB) *Set {
	return New(must(roles.CreateDirectory(t.TempDir(), manifest(1, analyst))))
}

func ask(asker, fleetKey party) *query.Signed {
	q := must(query.Parse("q.toml", []byte("name = 'n'\nsql = 'SELECT 1'\nbuckets = ['=a', '=b', '=c']\nevery = '1h'\n[budget]\nepsilon = 1")))
	return must(query.Sign(asker.key(), fleetKey.id(), q, now))
}

// announce makes a bulletin of a query and one revision, signed unchecked.
// Revision n starts 10(n−1) epochs after the first.
func announce(q *query.Signed, signer party, revision uint32, changes ...func(*plan.Plan)) *wire.Bulletin {
	p := must(plan.First(q, plan.Fleet{}, now))
	p.Revision, p.From = revision, p.First+10*query.Epoch(revision-1)
	for _, change := range changes {
		change(p)
	}
	signed := must(protocol.Sign(signer.key(), protocol.KindPlan.For(q.Extended()), p))
	return &wire.Bulletin{Queries: []protocol.Signed{q.Raw}, Plans: []protocol.Signed{signed}}
}

func TestRefusedDocumentsLeaveNoTraceAndSpoilNoOthers(t *testing.T) {
	q := ask(analyst, owner)
	for want, bulletin := range map[string]*wire.Bulletin{
		"over the budget":                 announce(q, aggregator, 2, func(p *plan.Plan) { p.Mechanism.A = mechanism.ProbOf(0.95) }),
		"not the fleet's aggregator":      announce(q, analyst, 2),
		"not one of the fleet's analysts": announce(ask(stranger, owner), aggregator, 2),
		"signed for another fleet":        announce(ask(analyst, stranger), aggregator, 2),
	} {
		b, good := newSet(t), announce(q, aggregator, 1)
		if _, err := b.Apply(bulletin); err == nil || !strings.Contains(err.Error(), want) || len(b.IDs()) != 0 {
			t.Errorf("got %v and %d queries, want %q", err, len(b.IDs()), want)
		}
		_, _ = b.Apply(&wire.Bulletin{Queries: slices.Concat(bulletin.Queries, good.Queries), Plans: slices.Concat(bulletin.Plans, good.Plans)})
		if entries := b.Entries(); len(entries) != 1 || entries[0].Latest().Revision != 1 {
			t.Errorf("%s: beside a good plan it left %+v", want, entries)
		}
	}
	if _, err := newSet(t).Apply(&wire.Bulletin{Queries: make([]protocol.Signed, capacity+1)}); err == nil || !strings.Contains(err.Error(), "more documents") {
		t.Errorf("an oversized bulletin: %v", err)
	}
}

// Every proxy tells a client of the same plan.
func TestARepeatedPlanKeepsTheGrid(t *testing.T) {
	q := must(query.Parse("q.toml", []byte("name = 'n'\nsql = 'SELECT 1'\nrange = [0, 8]\nevery = '1h'")))
	bulletin := announce(must(query.Sign(analyst.key(), owner.id(), q, now)), aggregator, 1)
	set := newSet(t)
	must(set.Apply(bulletin))
	must(set.Apply(bulletin))
	if entry := set.Entries()[0]; entry.Query.Grid < 2 || entry.Query.Grid != entry.Latest().Grid {
		t.Errorf("the query has a grid of %d, and its plan of %d", entry.Query.Grid, entry.Latest().Grid)
	}
}

func TestTheFirstPlanUnderARevisionStays(t *testing.T) {
	b, q := newSet(t), ask(analyst, owner)
	first := announce(q, aggregator, 2)
	must(b.Apply(first))
	digest := b.Digest()
	must(b.Apply(announce(q, aggregator, 2, func(p *plan.Plan) { p.S[0] /= 2 })))
	must(b.Apply(announce(q, aggregator, 1)))
	if _, err := b.Apply(announce(q, aggregator, 3, func(p *plan.Plan) { p.From = p.First })); err == nil {
		t.Error("a revision started before its predecessor")
	}
	if entry, _ := b.Get(q.ID); len(entry.Plans) != 1 || !bytes.Equal(entry.Latest().Raw, first.Plans[0]) || b.Digest() != digest {
		t.Errorf("the set changed: %+v", entry)
	}
}

func TestAnEpochAcceptsTheRevisionInForceAndItsPredecessor(t *testing.T) {
	b, q := newSet(t), ask(analyst, owner)
	must(b.Apply(announce(q, aggregator, 1)))
	must(b.Apply(announce(q, aggregator, 2)))
	must(b.Apply(announce(q, aggregator, 3, func(p *plan.Plan) { p.Until = p.First + 25 })))
	entry, _ := b.Get(q.ID)
	for offset, want := range map[query.Epoch][]uint32{-1: nil, 0: {1}, 9: {1}, 10: {1, 2}, 24: {2, 3}, 25: nil} {
		var got []uint32
		for _, p := range entry.Acceptable(entry.Latest().First + offset) {
			got = append(got, p.Revision)
		}
		if !slices.Equal(got, want) {
			t.Errorf("epoch %+d accepts %v, want %v", offset, got, want)
		}
	}
}

func TestABulletinBringsALaggardUpToDate(t *testing.T) {
	ahead, behind, q := newSet(t), newSet(t), ask(stranger, owner)
	for version := range uint64(fleet.MaxRecent + 3) {
		must(ahead.Apply(&wire.Bulletin{Manifests: []protocol.Signed{manifest(version+2, stranger)}}))
	}
	for revision := range uint32(keptRevisions + 2) {
		before := ahead.Digest()
		if must(ahead.Apply(announce(q, aggregator, revision+1))); ahead.Digest() == before {
			t.Errorf("revision %d left the digest alone", revision+1)
		}
	}
	listed := must(behind.Apply(ahead.Bulletin(1)))
	if entry, _ := behind.Get(q.ID); !listed[q.ID] || len(entry.Plans) != keptRevisions || behind.Digest() != ahead.Digest() {
		t.Errorf("caught up to %+v", entry)
	}
	must(behind.Apply(&wire.Bulletin{Manifests: []protocol.Signed{manifest(100, analyst)}}))
	if _, ok := behind.Get(q.ID); ok || len(behind.Bulletin(100).Queries) != 0 {
		t.Error("a query outlived its analyst's listing")
	}
}

// The fuzzer cannot forge a signature, so its plan is signed for it.
func FuzzApply(f *testing.F) {
	q, key := ask(analyst, owner), aggregator.key()
	f.Add(must(json.Marshal(announce(q, aggregator, 1))), must(json.Marshal(must(plan.First(q, plan.Fleet{}, now)))))
	directory := newSet(f).directory
	f.Fuzz(func(t *testing.T, message, payload []byte) {
		var bulletin wire.Bulletin
		_ = json.Unmarshal(message, &bulletin)
		signed, _ := protocol.Sign(key, protocol.KindPlan, (*json.RawMessage)(&payload))
		bulletin.Plans = append([]protocol.Signed{signed}, bulletin.Plans...)
		b := New(directory)
		_, _ = b.Apply(&bulletin)
		for _, entry := range b.Entries() {
			for _, p := range entry.Plans {
				if entry.Query.ID != q.ID || p.Scheme.Cost().Amount > 1 {
					t.Errorf("accepted %+v", p.Plan)
				}
			}
		}
	})
}
