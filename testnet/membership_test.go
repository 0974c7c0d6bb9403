package testnet

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"privapprox/node"
	"privapprox/protocol/estimate"
	"privapprox/protocol/fleet"
	"privapprox/roles"
	"privapprox/roles/analyst"
	"privapprox/testnet/internal/rig"
)

func TestRevokedClientIsRefusedAtOnce(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	f.addClient(3)
	revoked := f.addClient(6)
	f.submit(sharpQuery)
	f.run(0)
	f.reach(1, rig.Recorded)
	_, _, err := f.Owner.Revoke(revoked.ID.String())
	f.must(errors.Join(err, f.SpreadManifest(f.ctx)))
	f.reach(1, rig.Sent, rig.Sealed)
	windows := f.windows(2)
	expect(t, windows[0], estimate.StatusOK, 3, 3, 3)
	expect(t, windows[1], estimate.StatusOK, 1, 1, 1)
	for _, link := range revoked.Node.Client.Status().Proxies {
		if link.Connected || !strings.Contains(link.Problem, "revoked") {
			t.Errorf("the revoked client's link is %+v", link)
		}
	}
}

func TestProxiesChangeFromTheNextEpoch(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	f.addClient(90)
	f.submit(sharpQuery)
	f.must(f.Clock.Jump(f.ctx, firstEpoch.Add(time.Minute)))
	retired := f.Proxies[0]
	_, err := f.Owner.Remove(retired.ID.String())
	f.must(err)
	added, err := f.JoinProxy("newcomer")
	f.must(err)
	f.must(errors.Join(added.Start(), f.SpreadManifest(f.ctx)))
	stored := func(m *rig.Member) int64 { return m.Node.Proxy.Status().Shares["stored"] }

	f.run(0)
	before := stored(retired)
	if before == 0 || stored(added) != 0 {
		t.Errorf("in the epoch under way the retired proxy took %d shares and the new one %d", before, stored(added))
	}
	f.run(1)
	if stored(retired) != before || stored(added) == 0 {
		t.Errorf("in the next epoch the retired proxy took %d shares and the new one %d", stored(retired)-before, stored(added))
	}
	for _, window := range f.windows(2) {
		expect(t, window, estimate.StatusOK, 30, 30, 30)
	}
}

func TestCertificatesRenewThroughTheProxies(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	client := f.addClient(3)
	first := client.Node.Client.Status().CertificateExpires
	f.must(client.Stop())
	f.must(f.Clock.Jump(f.ctx, first.Add(24*time.Hour)))
	f.must(f.Clock.Jump(f.ctx, first.Add(25*time.Hour)))
	f.must(errors.Join(f.Aggregator.Stop(), client.Start(), f.Clock.Settle(f.ctx), client.Stop(), client.Start(), f.Aggregator.Start()))
	if renewed := client.Node.Client.Status().CertificateExpires; !renewed.After(f.Clock.Now()) {
		t.Fatalf("the certificate still expires on %s", renewed)
	}
	f.must(f.Clock.Jump(f.ctx, f.Clock.Now().Add(time.Minute)))
	f.submit(sharpQuery)
	f.run(0)
	if window := f.windows(1)[0]; window.Answers != 3 {
		t.Errorf("the renewed client gave %d answers, want 3", window.Answers)
	}
}

func TestUnlistedAnalystIsRefused(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	invite, err := f.Owner.Invite(node.InviteOptions{Role: node.RoleAnalyst})
	f.must(err)
	dir := t.TempDir()
	joined, err := node.Join(dir, invite, node.JoinOptions{})
	f.must(err)
	stranger, err := node.OpenAnalyst(dir, f.Aggregator.Options)
	f.must(err)
	defer stranger.Close()
	if _, err := stranger.Submit(f.ctx, f.parse(sharpQuery)); !errors.Is(err, analyst.ErrUnreachable) || !strings.Contains(err.Error(), "fleet add") {
		t.Fatalf("an unlisted analyst got %v", err)
	}

	// Listed, it may ask. Revoked, it may not, and its query stops.
	_, _, err = f.Owner.Add(joined.Request)
	f.must(errors.Join(err, f.SpreadManifest(f.ctx)))
	_, err = stranger.Submit(f.ctx, f.parse(sharpQuery))
	f.must(err)
	_, _, err = f.Owner.Revoke(joined.ID.String())
	f.must(errors.Join(err, f.SpreadManifest(f.ctx)))
	if _, err := stranger.List(f.ctx); err == nil {
		t.Error("a revoked analyst was served")
	}
	queries, err := f.Analyst.List(f.ctx)
	if err != nil || len(queries) != 1 || !queries[0].State.Ended() {
		t.Errorf("got %+v and %v, want its query stopped", queries, err)
	}
}

func TestNodesOfAnotherFleetAreRefused(t *testing.T) {
	t.Parallel()
	f, other := newTestFleet(t, rig.Options{}), newTestFleet(t, rig.Options{Operators: []string{}})
	// The other fleet's owner lists one of our proxies, which needs no consent.
	theirs := *other.Owner.Manifest()
	theirs.Version, theirs.Proxies = theirs.Version+1, f.Owner.Manifest().Proxies[:1]
	signed, err := fleet.SignManifest(keyIn(t, filepath.Join(other.Aggregator.Dir, "fleet.key")), &theirs)
	f.must(err)
	directory, err := roles.OpenDirectory(other.Aggregator.Dir)
	f.must(errors.Join(err, directory.Add(signed)))
	stranger := other.addClient(1)
	f.must(other.Clock.Settle(f.ctx))
	if links := stranger.Node.Client.Status().Proxies; len(links) != 1 || links[0].Connected || !strings.Contains(links[0].Problem, "another fleet") {
		t.Errorf("the stranger's links are %+v", links)
	}

	ours, err := roles.OpenDirectory(f.Proxies[0].Dir)
	f.must(err)
	if err := ours.Add(signed); err == nil {
		t.Error("a manifest of another fleet was taken")
	}
	first, err := os.ReadFile(filepath.Join(f.Aggregator.Dir, "manifests", "00000000000000000001.manifest"))
	f.must(errors.Join(err, f.SpreadManifest(f.ctx), ours.Reload()))
	if err := ours.Add(first); !errors.Is(err, fleet.ErrOlder) {
		t.Errorf("an older manifest got %v", err)
	}
}

func TestWindowsAreTooFewUntilAnswersCome(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{MinBatch: 6})
	late, err := f.JoinClient(f.levels(6), 6)
	f.must(err)
	f.submit(sharpQuery)
	f.run(0, 1)
	f.must(late.Start())
	f.run(2)
	windows := f.windows(3)
	for _, window := range windows[:2] {
		if window.Status != estimate.StatusTooFew || len(window.Buckets) != 0 {
			t.Errorf("with no answers the window is %+v", window)
		}
	}
	expect(t, windows[2], estimate.StatusOK, 2, 2, 2)
}

func TestStoppedQueryPublishesWhatHadEnded(t *testing.T) {
	onBothStores(t, rig.Options{}, stoppedQuery)
}

func stoppedQuery(t *testing.T, f *testFleet) {
	client := f.addClient(3)
	f.submit(sharpQuery)
	f.run(0)
	f.reach(1, rig.Recorded)
	_, err := f.Analyst.Stop(f.ctx, "level")
	f.must(errors.Join(err, f.Spread(f.ctx)))
	f.reach(1, rig.Sent, rig.Sealed)
	f.run(2, 3)
	expect(t, f.windows(2)[1], estimate.StatusOK, 1, 1, 1)
	if status := client.Node.Client.Status(); status.Answers != 6 || len(status.Queries) != 0 {
		t.Errorf("after the stop the client has given %d answers and holds %d queries, want 6 and 0", status.Answers, len(status.Queries))
	}
}
