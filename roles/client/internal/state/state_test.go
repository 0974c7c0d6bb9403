package state

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/protocol/share"
	"privapprox/roles/client/internal/outbox"
)

var hourly = &query.Signed{ID: query.ID{1}, Query: &query.Query{Name: "n", Every: protocol.Duration(time.Hour)}}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// client is a State with the clock of its process.
type client struct {
	*State
	t       testing.TB
	dir     string
	elapsed time.Duration
}

func newClient(t testing.TB) *client {
	c := &client{t: t, dir: t.TempDir()}
	check(t, Create(c.dir))
	c.start()
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func (c *client) start() {
	var err error
	c.elapsed += 1000 * Day // time passes while no client runs
	c.State, err = Open(c.dir, func() time.Duration { return c.elapsed })
	check(c.t, err)
}

// crash restarts without saving.
func (c *client) crash() {
	check(c.t, c.Close())
	c.start()
}

func newEntry(epoch query.Epoch, slots []uint32) *outbox.Entry {
	return &outbox.Entry{
		Label: outbox.Label{Header: share.Header{Query: hourly.ID, Epoch: epoch}, Shares: 2, ShareSize: 1},
		Slots: slots, Answers: bytes.Repeat([]byte{7}, len(slots)*(share.IDSize+2)), Routes: []byte{},
	}
}

// reserve charges under a daily cap alone.
func (c *client) reserve(slots []uint32, cost, day int64) (*Charge, []uint32) {
	r := c.Reserve(slots, scheme.LocalEpsilon, cost, Caps{Day: day, Total: math.MaxInt64}, 0)
	return r.Charge, r.Slots
}

// answer charges under a cap of 10, and returns the slots that could pay.
func (c *client) answer(epoch query.Epoch, cost int64, slots ...uint32) []uint32 {
	charge, paid := c.reserve(slots, cost, 10)
	check(c.t, c.Record(hourly, charge, newEntry(epoch, paid)))
	return paid
}

func TestTheCapHoldsForEachDeviceInAnyDay(t *testing.T) {
	type entry struct {
		at   time.Duration
		cost int64
	}
	c, random, model := newClient(t), rand.New(rand.NewPCG(1, 1)), make(map[uint32][]entry)
	var running time.Duration
	refusals := 0
	for epoch := range query.Epoch(200) {
		step, cost := time.Duration(random.IntN(5))*time.Hour, 1+random.Int64N(4)
		running, c.elapsed = running+step, c.elapsed+step
		var asked, want []uint32
		for _, slot := range []uint32{0, 7, 8, 64, 1000} {
			if random.IntN(3) == 0 {
				continue
			}
			asked = append(asked, slot)
			spent := cost
			for _, e := range model[slot] {
				if running-e.at < Day {
					spent += e.cost
				}
			}
			if spent <= 10 {
				want, model[slot] = append(want, slot), append(model[slot], entry{running, cost})
			}
		}
		if got := c.answer(epoch, cost, asked...); !slices.Equal(got, want) {
			t.Fatalf("epoch %d charged %v, want %v", epoch, got, want)
		}
		refusals += len(asked) - len(want)
		if random.IntN(4) == 0 {
			check(t, c.Save())
		}
		if random.IntN(8) == 0 {
			c.crash()
		}
	}
	if refusals == 0 {
		t.Error("the cap was never reached")
	}
}

func TestChargesAgeOnlyBySavedRunningTime(t *testing.T) {
	c := newClient(t)
	c.answer(1, 10, 0)
	c.elapsed += Day - 1
	check(t, c.Save())
	c.elapsed += time.Hour
	if c.crash(); c.MostSpent(scheme.LocalEpsilon) != 10 {
		t.Errorf("%d spent just short of a day", c.MostSpent(scheme.LocalEpsilon))
	}
	if c.elapsed++; c.MostSpent(scheme.LocalEpsilon) != 0 {
		t.Errorf("%d spent after a day", c.MostSpent(scheme.LocalEpsilon))
	}
}

// Two queries fill the cap, and each epoch starts up to a second late.
func TestAHeldChargeTakesTheRoomOfOneAboutToAgeOut(t *testing.T) {
	for held, wantAll := range map[time.Duration]bool{0: false, time.Second: true} {
		c, random := newClient(t), rand.New(rand.NewPCG(2, 2))
		start := c.elapsed
		var dates []time.Duration
		for epoch := range 480 {
			c.elapsed = start + time.Duration(epoch)*time.Hour + time.Duration(random.Int64N(int64(time.Second)))
			for range 2 {
				r := c.Reserve([]uint32{0}, scheme.LocalEpsilon, 1, Caps{Day: 48, Total: math.MaxInt64}, held)
				if ahead := r.Charge.at - c.running(); ahead < 0 || ahead > held {
					t.Fatalf("a charge held for %s is dated %s ahead", held, ahead)
				}
				if len(r.Slots) == 1 {
					dates = append(dates, r.Charge.at)
				}
			}
		}
		if (len(dates) == 960) != wantAll {
			t.Errorf("held for %s: %d of 960 answers", held, len(dates))
		}
		for i, at := range dates[48:] {
			if at-dates[i] < Day {
				t.Fatalf("held for %s: 49 charges within %s", held, at-dates[i])
			}
		}
	}
}

func TestAReservationCountsUntilReleased(t *testing.T) {
	c := newClient(t)
	charge, _ := c.reserve([]uint32{3}, 6, 10)
	if _, paid := c.reserve([]uint32{3}, 6, 10); len(paid) != 0 {
		t.Error("two queries spent the same ε")
	}
	c.Release(charge)
	if c.Release(charge); c.MostSpent(scheme.LocalEpsilon) != 0 || len(c.answer(1, 10, 3)) != 1 || len(c.answer(2, 1, 3)) != 0 {
		t.Error("releasing did not give back exactly the charge")
	}
}

func TestAnEpochIsRecordedOnce(t *testing.T) {
	c, recorded := newClient(t), []query.Epoch{5, 6, 3, 9, 4, 7}
	for _, epoch := range recorded {
		c.answer(epoch, 1) // nobody was sampled
	}
	c.crash()
	for epoch := range query.Epoch(11) {
		want := slices.Contains(recorded, epoch)
		if got, err := c.Handled(hourly.ID, epoch); err != nil || got != want {
			t.Errorf("Handled(%d) = %t, %v", epoch, got, err)
		}
		charge, paid := c.reserve([]uint32{0}, 1, 100)
		if err := c.Record(hourly, charge, newEntry(epoch, paid)); errors.Is(err, ErrHandled) != want {
			t.Errorf("recording epoch %d: %v", epoch, err)
		}
	}
	if c.crash(); c.MostSpent(scheme.LocalEpsilon) != 5 {
		t.Errorf("%d stored for 5 new epochs", c.MostSpent(scheme.LocalEpsilon))
	}
	if other, _ := c.Handled(query.ID{2}, 5); other {
		t.Error("one query used up another's epoch")
	}
}

func TestTheOutboxKeepsBytesAndRoutes(t *testing.T) {
	c, p := newClient(t), newEntry(1, []uint32{2, 70})
	p.Proxies, p.Routes = proxies(t), []byte{1, 2, 0, 0, 2, 1}
	charge, _ := c.reserve(p.Slots, 3, 10)
	check(t, c.Record(hourly, charge, p))
	p.Routes[2] = 1
	check(t, c.SaveRoutes(p))
	c.crash()
	if got, err := c.Outbox(); err != nil || len(got) != 1 || !reflect.DeepEqual(got[0], p) {
		t.Fatalf("got %+v, %v", got, err)
	}
	p.Routes[2] = 3
	check(t, c.SaveRoutes(p))
	if _, err := c.Outbox(); err == nil {
		t.Error("read a route to a third share of two")
	}
	check(t, c.Discard(p))
	c.crash()
	if got, err := c.Outbox(); err != nil || len(got) != 0 || c.MostSpent(scheme.LocalEpsilon) != 3 {
		t.Errorf("after discarding: %d entries, %d spent, %v", len(got), c.MostSpent(scheme.LocalEpsilon), err)
	}
}

func TestALostLedgerIsNeverAFreshOne(t *testing.T) {
	c := newClient(t)
	c.answer(1, 10, 0)
	check(t, c.Close())
	whole, err := os.ReadFile(filepath.Join(c.dir, fileName))
	check(t, err)
	for name, data := range map[string][]byte{
		"missing": nil, "empty": {}, "text": []byte("not a database"), "cut short": whole[:len(whole)/2],
		"overwritten": slices.Concat(whole[:len(whole)-4096], bytes.Repeat([]byte{0xff}, 4096)),
	} {
		dir := t.TempDir()
		if data != nil {
			check(t, os.WriteFile(filepath.Join(dir, fileName), data, 0o600))
		}
		for range 2 {
			if _, err := Open(dir, func() time.Duration { return 0 }); err == nil || !strings.Contains(err.Error(), "answers nothing") {
				t.Errorf("%s: %v", name, err)
			}
		}
	}
}

func TestASlotIsReusedOnlyOnceItsChargesHaveAged(t *testing.T) {
	c := newClient(t)
	enrol := func(turnedAway int, devices ...string) {
		t.Helper()
		if got, err := c.Enrol(devices, 2); err != nil || got != turnedAway {
			t.Fatalf("enrolling %v turned away %d, %v", devices, got, err)
		}
	}
	enrol(0, "a")
	enrol(1, "b", "c")
	c.answer(1, 1, 0, 1)
	_, err := c.db.Exec(`UPDATE roster SET removed = 1 WHERE device = 'a'`)
	check(t, err)
	enrol(1, "c")
	c.elapsed += Day
	enrol(1, "c", "d")
	c.crash()
	if got, err := c.Roster(); err != nil || !slices.Equal(got, []Device{{"a", -1, true}, {"c", 0, false}, {"b", 1, false}}) {
		t.Errorf("got %v, %v", got, err)
	}
}

func proxies(t *testing.T) (members []fleet.Member) {
	for _, operator := range []string{"a", "b", "c"} {
		key, _, _ := crypto.GenerateEd25519Key(strings.NewReader(strings.Repeat(operator, 32)))
		id, err := peer.IDFromPrivateKey(key)
		check(t, err)
		members = append(members, fleet.Member{ID: id, Operator: operator})
	}
	return members
}
