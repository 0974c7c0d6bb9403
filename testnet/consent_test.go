package testnet

import (
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"

	"privapprox/protocol/wire"
	"privapprox/roles/client"
	"privapprox/testnet/internal/rig"
	"privapprox/testnet/internal/tap"
)

func TestARunningClientObeysAnEditedOrDamagedPolicy(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{Shares: 2, Operators: rig.Operators(2)})
	edited, damaged := f.addOwnedClient(1, nil), f.addOwnedClient(1, nil)
	f.submit(strings.Replace(sharpQuery, "= 20", "= 2", 1)) // which the default policy allows
	f.run(0)
	policy := rig.OpenPolicy()
	policy.MaxEpsilonPerAnswer = 1
	f.must(policy.Write(edited.Dir))

	// One is damaged between the record of an answer and its sending.
	f.reach(1, rig.Recorded)
	f.must(os.WriteFile(filepath.Join(damaged.Dir, "policy.toml"), []byte("max_epsilon_per_answer ="), 0o600))
	f.reach(1, rig.Sent, rig.Sealed)
	f.reach(2, rig.Recorded, rig.Sent)
	edited.hasSent(1, "under a policy tightened after the first epoch")
	edited.hasSpent("", 2)
	damaged.hasSent(1, "under a policy damaged before the second was sent")
	f.must(policy.Write(damaged.Dir))
	damaged.hasSpent("", 4)
}

// All 60 answers avoid a given proxy by chance once in 3⁶⁰ runs.
func TestQueuedSharesAreKeptFromAProxyThatLostItsTrust(t *testing.T) {
	t.Parallel()
	const devices = 60
	f := newTestFleet(t, rig.Options{})
	gateway := f.joinAtLevel(devices, 3, 0)
	sent := f.record(gateway)
	f.must(gateway.Start())
	f.submit(sharpQuery)
	distrusted := f.Proxies[2].ID
	check := func(n int, why string) {
		f.reach(n, rig.Sent, rig.Sealed)
		answers := sent.epoch(f.query, n)
		if len(answers) != devices {
			t.Fatalf("%d of %d devices answered", len(answers), devices)
		}
		for _, answer := range answers {
			if _, got := answer.shares[distrusted]; got {
				t.Fatalf("a share went to a proxy that %s", why)
			}
		}
	}

	f.reach(0, rig.Recorded)
	policy := rig.OpenPolicy()
	policy.Proxies = []string{f.Proxies[0].ID.String(), f.Proxies[1].ID.String()}
	f.must(policy.Write(gateway.Dir))
	check(0, "the policy had dropped")

	f.must(rig.OpenPolicy().Write(gateway.Dir))
	f.run(1) // opens a stream to it, which a revocation must not leave in use
	f.reach(2, rig.Recorded)
	_, _, err := f.Owner.Revoke(distrusted.String())
	f.must(err)
	f.must(f.SpreadManifest(f.ctx))
	check(2, "the fleet's owner had revoked")
}

// Triggers stand in for a disk that refuses a write.
func TestNothingIsSentThatCouldNotBeRecorded(t *testing.T) {
	t.Parallel()
	const devices = 60
	f := newTestFleet(t, rig.Options{})
	refuse := func(m *rig.Member, write string) {
		trigger := "CREATE TRIGGER refuse BEFORE " + write + " BEGIN SELECT raise(ABORT, 'refused'); END"
		f.execute(filepath.Join(m.Dir, "client.db"), trigger)
	}
	uncharged, unrouted := f.addOwnedClient(1, nil), f.joinAtLevel(devices, 1, 0)
	refuse(uncharged.Member, "INSERT ON charges")
	refuse(unrouted, "UPDATE ON outbox")
	sent := f.record(unrouted, f.Proxies[0].ID)
	f.must(unrouted.Start())
	f.submit(sharpQuery)
	f.run(0)
	uncharged.hasSent(0, "with no record of the charge")

	lost := 0
	for slot, answer := range sent.epoch(f.query, 0) {
		if len(answer.shares) > 2 {
			t.Fatalf("slot %d failed over with no record of the new route", slot)
		}
		if _, tried := answer.shares[f.Proxies[0].ID]; tried {
			lost++
		}
	}
	if lost == 0 {
		t.Error("no share needed a failover, so the test showed nothing")
	}
}

func TestAPauseActsUpToTheLastMoment(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{Shares: 2, Operators: rig.Operators(2)})
	evaluating, dialling := f.addOwnedClient(1, nil), f.addOwnedClient(1, nil)
	pause := sync.OnceValue(func() error { return client.Pause(dialling.Dir, f.Clock.Now()) })
	counted := dialling.Options.WrapHost
	dialling.Options.WrapHost = func(h host.Host) host.Host {
		return tap.Outgoing(wire.SharesProtocol, func(s network.Stream) network.Stream {
			if err := pause(); err != nil {
				t.Error(err)
			}
			return s
		})(counted(h))
	}
	dialling.restart()
	f.submit(sharpQuery)
	f.must(f.Clock.Jump(f.ctx, f.query.Query.End(f.query.Plan.First).Add(f.query.Plan.Deadlines.Evaluate.Std())))
	f.must(client.Pause(evaluating.Dir, f.Clock.Now()))
	f.run(0)
	evaluating.hasSent(0, "paused in the SQL's time")
	evaluating.hasSpent("", 0)
	dialling.hasSent(0, "paused while it dialled")
	dialling.hasSpent("", 20)
}
