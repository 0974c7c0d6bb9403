package cluster

import (
	"bytes"
	"context"
	"errors"
	"io"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/test"
	"github.com/nats-io/nats-server/v2/server"

	"privapprox/protocol/estimate"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/roles/aggregator/internal/join"
	"privapprox/roles/aggregator/internal/store"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// openCluster returns a cluster of one real server, with one worker.
func openCluster(t *testing.T) *Cluster {
	t.Helper()
	nats, err := server.NewServer(&server.Options{Host: "127.0.0.1", Port: server.RANDOM_PORT, JetStream: true, StoreDir: t.TempDir(), NoSigs: true, MaxPayload: 64 << 10})
	must(t, err)
	nats.Start()
	t.Cleanup(func() { nats.Shutdown(); nats.WaitForShutdown() })
	if !nats.ReadyForConnections(time.Minute) {
		t.Fatal("the server did not start")
	}
	c, err := Open(Options{URL: nats.ClientURL(), Fleet: test.RandPeerIDFatal(t)})
	must(t, err)
	c.partBytes = 128 << 10
	ctx, stop := context.WithCancel(context.Background())
	var working sync.WaitGroup
	working.Go(func() { c.Work(ctx) })
	t.Cleanup(func() { stop(); working.Wait(); c.Close() })
	must(t, c.Await(t.Context()))
	return c
}

const (
	first   = query.Epoch(100)
	answers = 12_000
)

// sealedEpoch returns two runs that are worth several tasks. A tenth of the
// answers lack a share, and a tenth have one altered.
func sealedEpoch(t *testing.T, id query.ID) (*join.Closing, [2][]byte) {
	params, err := mechanism.BestSubset(2, 11)
	must(t, err)
	m, err := mechanism.New(params, 11, 1)
	must(t, err)
	random, size := mechanism.NewSeededRandom(1), share.Size(m)
	var runs [2][]byte
	var answer mechanism.Answer
	for i := range answers {
		m.Randomize(&answer, mechanism.NewTruth(i%11), random)
		split := share.Split(nil, share.Header{Query: id, Epoch: first, Revision: 1}, &answer, 0, 2, random)
		if i%10 == 1 {
			split[share.IDSize] ^= 1
		}
		for proxy := range min(i%10+1, 2) {
			runs[proxy] = append(append(append(runs[proxy], split[:share.IDSize]...), 0, 0, 0, 1), split[share.IDSize+proxy*size:][:size]...)
		}
	}
	sealed := time.Unix(1e9, 0).UTC()
	c := &join.Closing{
		Query: id, Epoch: first, Buckets: 11, MaxBuckets: 1, Shares: 2, MinBatch: 1, RecordSize: share.RecordSize(size),
		Revisions: []join.Revision{{Number: 1, Mechanism: params, S: []mechanism.Prob{mechanism.One}}},
		Cells:     [][]join.Sealer{{{ID: test.RandPeerIDFatal(t), Operator: "a", Sealed: sealed}, {ID: test.RandPeerIDFatal(t), Operator: "b", Sealed: sealed}}},
	}
	return c, [2][]byte{share.Sort(runs[0], c.RecordSize), share.Sort(runs[1], c.RecordSize)}
}

func TestBothStoresBehaveAlike(t *testing.T) {
	folder, err := store.Open(t.TempDir())
	must(t, err)
	defer folder.Close()
	id := query.ID{7}
	closing, runs := sealedEpoch(t, id)
	var results []*estimate.Epoch
	for name, s := range map[string]join.Store{"folder": join.InProcess{Folder: folder}, "cluster": openCluster(t)} {
		t.Run(name, func(t *testing.T) {
			conflicts := func(what string, err error) {
				t.Helper()
				if !errors.Is(err, store.ErrConflict) {
					t.Errorf("%s: got %v, want a conflict", what, err)
				}
			}
			log := []store.Document{{ID: id, Plan: []byte{1}, Query: []byte{2}, First: first}, {ID: id, Plan: []byte{3}}}
			must(t, s.Append(0, log[0]), s.Append(1, log[1]))
			conflicts("a second revision under one number", s.Append(1, log[1]))
			if got, err := s.Documents(0); err != nil || !reflect.DeepEqual(got, log) {
				t.Errorf("the log is %v, %v", got, err)
			}

			var proxies []peer.ID
			for i, proxy := range closing.Cells[0] {
				run := store.Run{Query: id, Epoch: first, Proxy: proxy.ID}
				shape := store.Shape{RecordSize: closing.RecordSize, Records: int64(len(runs[i]) / closing.RecordSize)}
				must(t, s.PutRun(run, shape, proxy.Sealed, bytes.NewReader(runs[i])))
				conflicts("a second run", s.PutRun(run, store.Shape{RecordSize: closing.RecordSize}, proxy.Sealed, bytes.NewReader(nil)))
				proxies = append(proxies, proxy.ID)
			}
			must(t, s.PutRun(store.Run{Query: id, Epoch: first + 5, Proxy: proxies[1]}, store.Shape{RecordSize: closing.RecordSize}, time.Unix(1e9, 0), bytes.NewReader(nil)))
			if passed, err := s.Passed(id, first, proxies); err != nil || !reflect.DeepEqual(passed, proxies[1:]) {
				t.Errorf("%v have passed the epoch, want %v: %v", passed, proxies[1:], err)
			}
			decided, tallies, err := s.Tally(t.Context(), closing)
			must(t, err)
			closed, statuses, err := decided.Result(tallies)
			must(t, err)
			results = append(results, closed)
			conflicts("closing out of order", s.CloseEpoch(id, &estimate.Epoch{Epoch: first + 1}, nil))
			must(t, s.CloseEpoch(id, closed, statuses), s.DeleteRuns(id, first), s.CloseEpoch(id, &estimate.Epoch{Epoch: first + 1, FailedOver: 7}, nil))
			conflicts("closing twice", s.CloseEpoch(id, closed, statuses))
			_, _, err = s.Tally(t.Context(), closing)
			conflicts("tallying a closed epoch", err)
			if seals, err := s.Seals(id, first, proxies); err != nil || len(seals) > 0 {
				t.Errorf("runs are left: %v, %v", seals, err)
			}

			for range 2 {
				must(t, s.CountLate(store.Run{Query: id, Epoch: first, Proxy: proxies[0]}, 5))
				must(t, s.CountLate(store.Run{Query: id, Epoch: first + 1, Proxy: proxies[0]}, 3))
			}
			must(t, s.Epochs(id, first+1, first+2, func(e *estimate.Epoch) error {
				if e.FailedOver != 7 {
					t.Errorf("%d answers failed over, want 7", e.FailedOver)
				}
				return nil
			}))
			if counts, err := s.Proxy(proxies[0]); err != nil || counts.Runs != 1 || counts.Shares != answers || counts.Late != 3 {
				t.Errorf("the proxy's counts are %+v, %v", counts, err)
			}
			for kept := first; kept <= first+2; kept++ {
				var read query.Epoch
				must(t, s.Prune(t.Context(), id, kept), s.Epochs(id, first-1, first+3, func(*estimate.Epoch) error { read++; return nil }))
				from, badFrom := s.KeptFrom(id)
				next, badNext := s.Next(id)
				if must(t, badFrom, badNext); from != kept || next != first+2 || read != next-kept {
					t.Errorf("pruned before %d: %d epochs from %d to %d", kept, read, from, next)
				}
			}
		})
	}
	if len(results) != 2 || !reflect.DeepEqual(results[0], results[1]) || results[0].Answers != answers*8/10 || results[0].Rejected != answers/10 {
		t.Errorf("the stores' tallies are %+v and %+v", results[0], results[len(results)-1])
	}
}

func TestTheFirstDecisionStandsAndALateTaskChangesNothing(t *testing.T) {
	c, id := openCluster(t), query.ID{7}
	closing, runs := sealedEpoch(t, id)
	must(t, c.Append(0, store.Document{ID: id, Query: []byte{1}, First: first}))
	for i, proxy := range closing.Cells[0] {
		shape := store.Shape{RecordSize: closing.RecordSize, Records: int64(len(runs[i]) / closing.RecordSize)}
		must(t, c.PutRun(store.Run{Query: id, Epoch: first, Proxy: proxy.ID}, shape, proxy.Sealed, bytes.NewReader(runs[i])))
	}
	// The aggregator that decided dies before it enqueues anything.
	d, _, err := c.decide(closing)
	must(t, err)
	impatient := *closing
	impatient.Cells = [][]join.Sealer{{closing.Cells[0][0], {ID: closing.Cells[0][1].ID, Operator: "b"}}}
	decided, tallies, err := c.Tally(t.Context(), &impatient)
	must(t, err)
	closed, statuses, err := decided.Result(tallies)
	must(t, err)
	if closed.Degraded || closed.Answers != answers*8/10 || len(d.tasks()) < 2 {
		t.Fatalf("got %+v from %d tasks", closed, len(d.tasks()))
	}
	joined := c.joined.Load()
	must(t, c.do(d.tasks()[0]), c.CloseEpoch(id, closed, statuses), c.DeleteRuns(id, first), c.do(d.tasks()[0]))
	if h, err := c.Health(); err != nil || h.SharesJoined != joined || h.RunBytes != 0 {
		t.Errorf("after redeliveries: %+v, %v; %d shares had been joined", h, err, joined)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte(`{"version":1,"value":{"query":"07000000000000000000000000000000","parts":[1]}}`))
	if _, err := decode[decision]([]byte(`{"version":2,"value":{}}`)); err == nil || !strings.Contains(err.Error(), "upgrade") {
		f.Errorf("a newer record got %v", err)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if d, err := decode[decision](data); err == nil && d == nil {
			t.Error("neither a value nor an error")
		}
	})
}

// A kind of query may deliver one record that is no share at all.
func TestBothStoresKeepARunOfOneOpaqueRecord(t *testing.T) {
	folder, err := store.Open(t.TempDir())
	must(t, err)
	defer folder.Close()
	c := openCluster(t)
	record := bytes.Repeat([]byte{0xff, 1, 2}, 5000)
	run := store.Run{Query: query.ID{7}, Epoch: first, Proxy: test.RandPeerIDFatal(t)}
	for _, s := range []store.Store{folder, c} {
		must(t, s.PutRun(run, store.Shape{RecordSize: len(record), Records: 1}, time.Unix(1e9, 0), bytes.NewReader(record)))
	}
	file, err := folder.OpenRun(run)
	must(t, err)
	defer file.Close()
	s, _, err := get[seal](c, sealKey(run))
	must(t, err)
	part := &partReader{cluster: c, run: run, chunks: s.Chunks, size: len(record), high: 256 / s.Parts}
	for _, stored := range []io.Reader{file, part} {
		if got, err := io.ReadAll(stored); err != nil || !bytes.Equal(got, record) {
			t.Errorf("%T gave %d of %d bytes: %v", stored, len(got), len(record), err)
		}
	}
}
