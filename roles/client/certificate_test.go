package client

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/fleet"
)

func TestOnlyATrueRenewalIsStored(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	var keys [3]crypto.PrivKey
	var ids [3]peer.ID
	for i := range keys {
		key, _, err := crypto.GenerateEd25519Key(nil)
		must(err)
		keys[i] = key
		ids[i], err = peer.IDFromPrivateKey(key)
		must(err)
	}
	now, dir := time.Date(2026, time.March, 1, 0, 0, 0, 0, time.UTC), t.TempDir()
	manifest, err := fleet.SignManifest(keys[0], &fleet.Manifest{
		Name: "f", Version: 1, ValidFrom: now, Shares: 2, MinBatch: 1, Policy: fleet.SuggestedPolicy{MaxEpsilonPerAnswer: 1, MaxEpsilonPerDay: 1},
		Aggregators: []fleet.Member{{ID: ids[2], Addresses: []string{"/ip4/127.0.0.1/tcp/1"}}},
	})
	must(err)
	history, err := fleet.NewHistory(manifest)
	must(err)
	first := fleet.Certificate{Client: ids[1], Cell: fleet.DefaultCell, Slots: 2, ValidFrom: now, Expires: now.Add(time.Hour)}
	signed, err := fleet.SignCertificate(keys[0], &first)
	must(errors.Join(err, os.WriteFile(filepath.Join(dir, certificateFile), signed, 0o600)))
	held, err := openCertificate(dir, history, ids[1])
	must(err)

	offer := func(signer crypto.PrivKey, edit func(*fleet.Certificate)) (stored bool) {
		next := first
		next.Expires = now.Add(2 * time.Hour)
		edit(&next)
		signed, err := fleet.SignCertificate(signer, &next)
		must(err)
		renewed, _ := held.renew(signed, history)
		reopened, err := openCertificate(dir, history, ids[1])
		must(err)
		if stored = !reopened.get().Expires.Equal(first.Expires); stored != renewed || !held.get().Expires.Equal(reopened.get().Expires) {
			t.Fatal("the certificate in use is not the one on disk")
		}
		return stored
	}
	for name, edit := range map[string]func(*fleet.Certificate){
		"client":     func(c *fleet.Certificate) { c.Client = ids[2] },
		"cell":       func(c *fleet.Certificate) { c.Cell = "other" },
		"slots":      func(c *fleet.Certificate) { c.Slots++ },
		"first slot": func(c *fleet.Certificate) { c.FirstSlot++ },
		"expiry":     func(c *fleet.Certificate) { c.Expires = now.Add(time.Minute) },
	} {
		if offer(keys[0], edit) {
			t.Fatalf("took a certificate with the wrong %s", name)
		}
	}
	if offer(keys[2], func(*fleet.Certificate) {}) || !offer(keys[0], func(*fleet.Certificate) {}) {
		t.Error("a renewal must be taken from the fleet key, and from no other")
	}
}
