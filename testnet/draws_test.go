package testnet

import (
	"crypto/subtle"
	"database/sql"
	"fmt"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/client"
	"privapprox/testnet/internal/rig"
	"privapprox/testnet/internal/tap"
)

// sentAnswer is what all the proxies together were sent of one answer.
type sentAnswer struct {
	at     time.Time // of its first share
	shares map[peer.ID]string
}

// message joins the shares: the answer's bits, the stratum and the nonce.
func (a sentAnswer) message() []byte {
	shares := slices.Compact(slices.Sorted(maps.Values(a.shares)))
	message := make([]byte, len(shares[0]))
	for _, share := range shares {
		subtle.XORBytes(message, message, []byte(share))
	}
	return message
}

func (a sentAnswer) route() string { return fmt.Sprint(slices.Sorted(maps.Keys(a.shares))) }

// sentEpoch has a client's answers to one epoch of a query, by slot.
type sentEpoch map[uint32]sentAnswer

// shareLog keeps every share that a client writes, whether or not it arrives.
type shareLog struct {
	mu   sync.Mutex
	sent map[query.ID]map[query.Epoch]sentEpoch
}

// record takes effect at the client's next start. Batches for the unreachable proxies are lost.
func (f *testFleet) record(m *rig.Member, unreachable ...peer.ID) *shareLog {
	r := &shareLog{sent: make(map[query.ID]map[query.Epoch]sentEpoch)}
	m.Options.WrapHost = tap.Batches(func(proxy peer.ID, batch *wire.Batch) tap.Fate {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.sent[batch.Query] == nil {
			r.sent[batch.Query] = make(map[query.Epoch]sentEpoch)
		}
		if r.sent[batch.Query][batch.Epoch] == nil {
			r.sent[batch.Query][batch.Epoch] = make(sentEpoch)
		}
		answers := r.sent[batch.Query][batch.Epoch]
		for i := range batch.Len() {
			slot, _, share := batch.Entry(i)
			if _, seen := answers[slot]; !seen {
				answers[slot] = sentAnswer{f.Clock.Now(), make(map[peer.ID]string)}
			}
			answers[slot].shares[proxy] = string(share)
		}
		if slices.Contains(unreachable, proxy) {
			return tap.Lost
		}
		return tap.Delivered
	})
	return r
}

// epoch returns the answers to a query's n-th epoch, from 0.
func (r *shareLog) epoch(q *wire.QueryStatus, n int) sentEpoch {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.sent[q.ID][q.Plan.First+query.Epoch(n)]
}

// startTwins runs a client and a copy of its folder. They have the same key,
// rows, clock and queries, so they differ only in what they draw in secret.
func (f *testFleet) startTwins(m *rig.Member) []*shareLog {
	twin := &rig.Member{Dir: filepath.Join(f.t.TempDir(), "twin"), Options: m.Options}
	f.must(os.CopyFS(twin.Dir, os.DirFS(m.Dir)))
	f.Clients = append(f.Clients, twin)
	logs := []*shareLog{f.record(m), f.record(twin)}
	f.must(f.StartAll())
	f.must(f.Clock.Settle(f.ctx))
	return logs
}

// execute runs statements on an SQLite file, as another program would.
func (f *testFleet) execute(path, statements string) {
	f.t.Helper()
	db, err := sql.Open("sqlite3", path)
	f.must(err)
	defer db.Close()
	_, err = db.ExecContext(f.ctx, statements)
	f.must(err)
}

func TestNoiseSamplesRoutesAndPadsAreDrawnAfreshInSecret(t *testing.T) {
	t.Parallel()
	const devices = 400
	f := newTestFleet(t, rig.Options{})
	gateway := f.joinAtLevel(devices, 2, 0)
	f.submit(strings.Replace(sharpQuery, `"level"`, `"sampled"`, 1) + "s = 0.5")
	sampled := f.query
	f.submit(strings.Replace(sharpQuery, "= 20", "= 1", 1))
	noisy := f.query
	twins := f.startTwins(gateway)
	f.run(0)
	f.reach(1, rig.Recorded, rig.Sent)

	// By Hoeffding's bound, each of the 26 checks below fails by chance once in 10¹⁰ runs at most.
	tolerance := math.Sqrt(math.Log(2e10) / (2 * devices))
	happens := func(what string, chance float64, to func(slot uint32) bool) {
		t.Helper()
		count := 0
		for slot := range uint32(devices) {
			if to(slot) {
				count++
			}
		}
		if math.Abs(float64(count)/devices-chance) > tolerance {
			t.Errorf("%d of %d devices %s, want about %.0f", count, devices, what, chance*devices)
		}
	}
	// At ε = 1 an answer names one of four values: the truth with chance a, and each other with chance b.
	const a, b = math.E / (math.E + 3), 1 / (math.E + 3)
	type draw struct{ sampled, noisy sentEpoch }
	var draws []draw
	secrets := make(map[string]bool)
	for i := range 4 {
		d := draw{twins[i%2].epoch(sampled, i/2), twins[i%2].epoch(noisy, i/2)}
		if len(d.noisy) != devices {
			t.Fatalf("%d of %d devices answered", len(d.noisy), devices)
		}
		happens("were sampled", 0.5, func(slot uint32) bool { return d.sampled[slot].shares != nil })
		happens("told the truth", a, func(slot uint32) bool { return d.noisy[slot].message()[0] == 1 })
		for _, earlier := range draws {
			happens("repeated a toss of the sampling coin", 0.5, func(slot uint32) bool {
				return (d.sampled[slot].shares == nil) == (earlier.sampled[slot].shares == nil)
			})
			happens("repeated their noise", a*a+3*b*b, func(slot uint32) bool {
				return d.noisy[slot].message()[0] == earlier.noisy[slot].message()[0]
			})
			happens("repeated their route", 1.0/3, func(slot uint32) bool {
				return d.noisy[slot].route() == earlier.noisy[slot].route()
			})
		}
		draws = append(draws, d)
		for _, answer := range d.noisy {
			secrets[string(answer.message()[2:])] = true
			for _, share := range answer.shares {
				secrets[share[2:]] = true
			}
		}
	}
	if want := 3 * devices * len(draws); len(secrets) != want {
		t.Errorf("of %d nonces and shares, only %d differ", want, len(secrets))
	}
}

func TestTheTimeOfSendingIsDrawnAfreshInSecret(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{Shares: 2, Operators: rig.Operators(2)})
	device := f.joinAtLevel(1, 2, 0)
	var queries []*wire.QueryStatus
	for i := range 8 {
		f.submit(strings.Replace(sharpQuery, `"level"`, fmt.Sprintf(`"q%d"`, i), 1))
		queries = append(queries, f.query)
	}
	twins := f.startTwins(device)
	from, until := f.query.Plan.Deadlines.SendFrom.Std(), f.query.Plan.Deadlines.SendUntil.Std()
	var offsets []time.Duration
	for n := range 2 {
		end := firstEpoch.Add(time.Duration(n+1) * time.Hour)
		f.reach(n, rig.Recorded)
		if n == 1 { // A restart keeps to the drawn time.
			f.must(device.Stop())
			f.must(device.Start())
		}
		f.must(f.Clock.Walk(f.ctx, end.Add(until), 256))
		for _, q := range queries {
			for _, twin := range twins {
				offsets = append(offsets, twin.epoch(q, n)[0].at.Sub(end))
			}
		}
	}
	slices.Sort(offsets)
	first, last := offsets[0], offsets[len(offsets)-1]
	// 32 uniform times span under half the period with a chance of 33/2³², under 10⁻⁸.
	if first < from || last-first < (until-from)/2 {
		t.Errorf("shares left from %s to %s after the epoch, want them spread from %s to %s", first, last, from, until)
	}
	// Times shared between twins, epochs or queries would fall in 16 steps at most.
	// Independent ones do with a chance under C(32, 16)·(16/256)¹⁶, or 10⁻¹⁰.
	if steps := len(slices.Compact(offsets)); steps <= 16 {
		t.Errorf("32 answers left at only %d different times", steps)
	}
}

// SELECT * would give the time, but for the policy's columns. The daily cap
// silences most of the devices in the second epoch.
func TestEachSlotCarriesItsOwnDevicesAllowedColumnAndStratum(t *testing.T) {
	t.Parallel()
	const devices = 24
	f := newTestFleet(t, rig.Options{Shares: 2, Operators: rig.Operators(2)})
	database := f.levels(devices)
	f.execute(database, `CREATE TABLE labels AS
		SELECT DISTINCT device, iif(substr(device, 2) % 2, 'oil', 'gas') AS heating FROM readings`)
	gateway, err := f.JoinClient(database, devices)
	f.must(err)
	policy := rig.OpenPolicy()
	policy.MaxEpsilonPerDay = 30
	policy.Columns = []string{"level"}
	f.must(policy.Write(gateway.Dir))
	sent := f.record(gateway)
	f.must(gateway.Start())
	f.submit(strings.Replace(sharpQuery, "max(level)", "*", 1) + "[strata]\nby = 'heating'\nvalues = ['gas', 'oil']")
	late := []string{"d5", "d7", "d12", "d20", "d23"}
	for n, change := range []func(dir, id string) error{client.RemoveDevice, client.RestoreDevice} {
		for _, id := range late {
			f.must(change(gateway.Dir, id))
		}
		f.reach(n, rig.Recorded, rig.Sent)
	}
	roster, err := client.ReadDevices(gateway.Dir)
	f.must(err)
	for i := range devices {
		id, n := fmt.Sprint("d", i), 0
		if slices.Contains(late, id) {
			n = 1
		}
		slot := roster[slices.IndexFunc(roster, func(d client.Device) bool { return d.ID == id })].Slot
		answer, answered := sent.epoch(f.query, n)[uint32(slot)]
		if !answered {
			t.Fatalf("%s did not answer epoch %d", id, n)
		}
		if got, want := answer.message()[:2], []byte{1 << (i % 3), byte(i % 2)}; !slices.Equal(got, want) {
			t.Errorf("the slot of %s carried bits and stratum %v, want %v", id, got, want)
		}
	}
}
