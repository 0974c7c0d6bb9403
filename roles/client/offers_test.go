package client

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"

	"privapprox/protocol/fleet"
	"privapprox/protocol/scheme"
	"privapprox/roles"
	"privapprox/roles/client/internal/state"
)

// consentingClient is not started. Its owner allows the fleet's three proxies.
func consentingClient(t *testing.T) (*Client, Policy) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	members := proxiesOf(t, "a", "b", "c", "", "")
	for i := range members {
		members[i].Addresses = []string{"/ip4/127.0.0.1/tcp/1"}
	}
	for i := range members[:3] {
		members[i].Cell = fleet.DefaultCell
	}
	key, _, err := crypto.GenerateEd25519Key(nil)
	must(err)
	now := time.Date(2026, time.March, 1, 0, 0, 0, 0, time.UTC)
	manifest, err := fleet.SignManifest(key, &fleet.Manifest{
		Name: "f", Version: 1, ValidFrom: now, Shares: 2, MinBatch: 1, Proxies: members[:3], Aggregators: members[3:4],
		Policy: fleet.SuggestedPolicy{MaxEpsilonPerAnswer: 1, MaxEpsilonPerDay: 1},
	})
	must(err)
	c := &Client{env: roles.Env{Dir: t.TempDir()}}
	c.env.Directory, err = roles.CreateDirectory(c.env.Dir, manifest)
	must(err)
	signed, err := fleet.SignCertificate(key, &fleet.Certificate{
		Client: members[4].ID, Cell: fleet.DefaultCell, Slots: 1, ValidFrom: now, Expires: now.Add(time.Hour),
	})
	must(errors.Join(err, os.WriteFile(filepath.Join(c.env.Dir, certificateFile), signed, 0o600)))
	c.certificate, err = openCertificate(c.env.Dir, c.env.Directory.History(), members[4].ID)
	must(err)
	policy := DefaultPolicy()
	policy.AllowSummed(c.env.Directory.History().Latest(), fleet.DefaultCell)
	must(policy.Write(c.env.Dir))
	return c, policy
}

func TestAClientSumsOnlyWhileAnAllowedPairDoes(t *testing.T) {
	c, _ := consentingClient(t)
	proxies := c.env.Directory.History().Latest().Proxies
	for i, step := range []struct {
		proxy                 int
		offers, changed, sums bool
	}{
		{0, true, false, true},
		{1, false, true, true},
		{2, false, true, false},
		{2, false, false, false},
		{1, true, true, true},
	} {
		if changed := c.offers.note(proxies[step.proxy].ID, step.offers); changed != step.changed || c.sums() != step.sums {
			t.Errorf("step %d: changed is %t, and sums is %t", i, changed, c.sums())
		}
	}
}

func TestOnlyAGatewaysPreviewWarnsOfVoidReports(t *testing.T) {
	c, policy := consentingClient(t)
	q, m, deadlines := summedPlan(t, 3, "epsilon_per_day = 4.0")
	for certificate, warns := range map[*fleet.Certificate]bool{
		{Cell: fleet.DefaultCell, Slots: 1}: false,
		{Cell: fleet.DefaultCell, Slots: 2}: true,
	} {
		var p Preview
		o := owned{policy: policy, history: c.env.Directory.History(), certificate: certificate, snapshot: new(state.Snapshot)}
		err := summing(scheme.Summed{Mechanism: m}).describe(&p, q, deadlines, o)
		if err != nil || strings.Contains(strings.Join(p.Notes, " "), "voids its reports") != warns {
			t.Errorf("%d slots gave %q, %v", certificate.Slots, p.Notes, err)
		}
	}
}
