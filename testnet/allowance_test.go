package testnet

import (
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/estimate"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/testnet/internal/rig"
	"privapprox/testnet/internal/tap"
)

func TestAGatewayRefusesAQueryThatWouldStarveAnother(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	member, err := f.JoinClient(f.levels(3), 1500)
	f.must(err)
	f.must(member.Start())
	named := func(name string) string { return strings.Replace(sharpQuery, `"level"`, `"`+name+`"`, 1) }
	f.submit(strings.Replace(named("forbidden"), "max(level)", "max(device)", 1) + "[budget]\nlatency = '2s'")
	f.submit(named("hasty") + "[budget]\nlatency = '1s'")
	f.submit(named("tight") + "[budget]\nlatency = '2s'")
	f.run(0)
	if w := f.windows(1)[0]; w.Answers != 3 {
		t.Errorf("the query that fits got %d answers", w.Answers)
	}
	f.submit(named("later"))
	want := map[string]string{
		"forbidden": "never visible",
		"hasty":     `s" would do`, "tight": "", "later": `"tight" needs; for that one, latency = "4s" would do`,
	}
	for _, q := range member.Node.Client.Status().Queries {
		if !strings.Contains(q.Refused, want[q.Name]) || (q.Refused == "") != (want[q.Name] == "") {
			t.Errorf("%s: refused with %q, want %q", q.Name, q.Refused, want[q.Name])
		}
	}
}

// hurriedClock is that of a machine too slow for its work: once hurried, a minute runs between two looks.
type hurriedClock struct {
	roles.Clock
	hurried *atomic.Bool
	ahead   *atomic.Int64
}

func (c hurriedClock) Running() time.Duration {
	if c.hurried.Load() {
		c.ahead.Add(int64(time.Minute))
	}
	return c.Clock.Running() + time.Duration(c.ahead.Load())
}

func TestAGatewayOutOfTimeSendsAsMuchAndCountsAsLost(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	f.addClient(30)
	slow, err := f.JoinClient(f.levels(30), 30)
	f.must(err)
	var hurried atomic.Bool
	var shares atomic.Int64
	slow.Options.Clock = hurriedClock{f.Clock, &hurried, new(atomic.Int64)}
	slow.Options.WrapHost = tap.Batches(func(_ peer.ID, batch *wire.Batch) tap.Fate {
		shares.Add(int64(batch.Len()))
		return tap.Delivered
	})
	f.must(slow.Start())
	f.submit(sharpQuery)
	f.run(0)
	hurried.Store(true)
	f.reach(1, rig.Recorded)
	hurried.Store(false)
	f.reach(1, rig.Sent, rig.Sealed)

	windows := f.windows(2)
	holds := func(b estimate.Bucket) bool { return b.Count+b.CountError >= 19.99 }
	if w := windows[1]; windows[0].Answers != 60 || w.Answers != 30 || w.Rejected != 30 || !holds(w.Buckets[0]) || shares.Load() != 120 {
		t.Errorf("after %d shares the second window is %+v", shares.Load(), w)
	}
}
