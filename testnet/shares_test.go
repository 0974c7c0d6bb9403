package testnet

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/node"
	"privapprox/protocol/estimate"
	"privapprox/protocol/fleet"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/testnet/internal/rig"
	"privapprox/testnet/internal/tap"
)

// hostWithKeyOf returns a plain libp2p host that poses as a running member.
func hostWithKeyOf(t *testing.T, m *rig.Member) host.Host {
	t.Helper()
	h, err := libp2p.New(libp2p.Identity(m.Node.Host().Peerstore().PrivKey(m.ID)), libp2p.NoListenAddrs, libp2p.DisableRelay(), libp2p.DisableMetrics())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { h.Close() })
	return h
}

func tapClients(decide func(peer.ID, *wire.Batch) tap.Fate) func(*rig.Member) {
	return func(m *rig.Member) {
		if m.Role == node.RoleClient {
			m.Options.WrapHost = tap.Batches(decide)
		}
	}
}

// Every share that a client writes is recorded, received or not, while batches
// and acknowledgements are lost at random and the client restarts between tries.
func TestNoOperatorIsSentTwoSharesOfOneAnswer(t *testing.T) {
	for name, options := range map[string]rig.Options{
		"2 of 3":                    {Shares: 2, Operators: []string{"a", "b", "c"}},
		"one operator with 2 of 3":  {Shares: 2, Operators: []string{"a", "b", "a"}},
		"3 of 5, among 4 operators": {Shares: 3, Operators: []string{"a", "b", "c", "d", "a"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			type answer struct {
				epoch query.Epoch
				slot  uint32
			}
			var mu sync.Mutex
			var f *testFleet
			random, lossy := rand.New(rand.NewPCG(1, 2)), true
			ids, sent := make(map[answer]string), make(map[answer]map[peer.ID]string)
			options.Prepare = tapClients(func(proxy peer.ID, batch *wire.Batch) tap.Fate {
				mu.Lock()
				defer mu.Unlock()
				proxies := f.Owner.Manifest().Proxies
				to, _ := fleet.Find(proxies, proxy)
				for i := range batch.Len() {
					slot, id, piece := batch.Entry(i)
					key := answer{batch.Epoch, slot}
					if sent[key] == nil {
						ids[key], sent[key] = string(id), make(map[peer.ID]string)
					}
					if ids[key] != string(id) {
						t.Errorf("%v was randomized twice", key)
					}
					for other, earlier := range sent[key] {
						if member, _ := fleet.Find(proxies, other); member.Operator == to.Operator && earlier != string(piece) {
							t.Errorf("operator %s was sent two different shares of %v", to.Operator, key)
						}
					}
					sent[key][proxy] = string(piece)
				}
				if lossy {
					return []tap.Fate{tap.Delivered, tap.Lost, tap.AckLost}[random.IntN(3)]
				}
				return tap.Delivered
			})
			setLossy := func(to bool) { mu.Lock(); lossy = to; mu.Unlock() }

			f = newTestFleet(t, options)
			client := f.addClient(30)
			restart := func() {
				f.must(client.Stop())
				f.must(client.Start())
				f.must(f.Clock.Settle(f.ctx))
			}
			f.submit(sharpQuery)
			const epochs = 6
			for n := range epochs {
				setLossy(true)
				f.reach(n, rig.Recorded)
				restart()
				f.reach(n, rig.Sent)
				restart()
				setLossy(false)
				f.reach(n, rig.Sealed)
			}
			for _, window := range f.windows(epochs) {
				expect(t, window, estimate.StatusOK, 10, 10, 10)
			}
			failedOver := slices.ContainsFunc(slices.Collect(maps.Values(sent)), func(to map[peer.ID]string) bool { return len(to) > options.Shares })
			if !failedOver {
				t.Error("no share failed over, so the test showed nothing")
			}
		})
	}
}

func TestAnswersSurviveAProxyThatStopsAfterTheyAreRouted(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	f.addClient(30)
	f.submit(sharpQuery)
	f.reach(0, rig.Recorded)
	f.must(f.Proxies[0].Stop())
	f.reach(0, rig.Sent, rig.Sealed)
	f.run(1)
	f.windows(2)
	f.must(f.Proxies[0].Start())
	f.run(2)
	for i, window := range f.windows(3) {
		expect(t, window, []string{estimate.StatusDegraded, estimate.StatusDegraded, estimate.StatusOK}[i], 10, 10, 10)
	}
}

func TestProxiesAndAggregatorKeepWhatTheyAcknowledged(t *testing.T) {
	onBothStores(t, rig.Options{}, keepWhatWasAcknowledged)
}

func keepWhatWasAcknowledged(t *testing.T, f *testFleet) {
	f.addClient(30)
	f.submit(sharpQuery)
	f.reach(0, rig.Recorded, rig.Sent)
	for _, member := range slices.Concat(f.Aggregators, f.Proxies) {
		f.must(member.Stop())
	}
	for _, proxy := range f.Proxies {
		f.must(proxy.Start())
	}
	f.reach(0, rig.Sealed)
	f.run(1, 2)
	f.must(f.StartAll())
	f.must(f.Clock.Jump(f.ctx, f.Clock.Now().Add(5*time.Second)))
	for _, window := range f.windows(3) {
		expect(t, window, estimate.StatusOK, 10, 10, 10)
	}
}

func TestFailingSQLSendsAsManyBytesAsGoodSQL(t *testing.T) {
	t.Parallel()
	const good = "SELECT max(level) FROM readings"
	var mu sync.Mutex
	shares, bytes := make(map[query.ID]int), make(map[query.ID]int)
	f := newTestFleet(t, rig.Options{Shares: 2, Operators: rig.Operators(2), Prepare: tapClients(func(_ peer.ID, batch *wire.Batch) tap.Fate {
		mu.Lock()
		defer mu.Unlock()
		shares[batch.Query] += batch.Len()
		bytes[batch.Query] += len(batch.AppendFrame(nil))
		return tap.Delivered
	})})
	f.addClient(3)
	var queries []*wire.QueryStatus
	for i, sql := range []string{
		good,
		"SELECT abs(-9223372036854775807 - level / level) FROM readings WHERE level > 0",
		"SELECT no_such_column FROM readings",
		"SELECT level FROM readings WHERE 0",
		"WITH RECURSIVE n(i) AS (SELECT level FROM readings UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n",
	} {
		f.submit(strings.NewReplacer(good, sql, `"level"`, fmt.Sprintf(`"q%d"`, i)).Replace(sharpQuery))
		queries = append(queries, f.query)
	}
	f.run(0)
	for i, q := range queries {
		if shares[q.ID] != 6 || bytes[q.ID] != bytes[queries[0].ID] {
			t.Errorf("%s sent %d shares in %d bytes, want 6 in %d", q.Query.SQL, shares[q.ID], bytes[q.ID], bytes[queries[0].ID])
		}
		f.query = q
		if noValue := f.windows(1)[0].NoValue.Count; (noValue > 2.99) != (i > 0) {
			t.Errorf("%s has %.2f answers with no value", q.Query.SQL, noValue)
		}
	}
}
