package roles

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
)

func signManifest(t *testing.T, seed byte, version uint64, name string) protocol.Signed {
	t.Helper()
	key, _, _ := crypto.GenerateEd25519Key(bytes.NewReader(bytes.Repeat([]byte{seed}, 32)))
	id, _ := peer.IDFromPrivateKey(key)
	signed, err := fleet.SignManifest(key, &fleet.Manifest{
		Name: name, Version: version, Shares: 2, MinBatch: 1,
		Policy:      fleet.SuggestedPolicy{MaxEpsilonPerAnswer: 4, MaxEpsilonPerDay: 100},
		Aggregators: []fleet.Member{{ID: id, Addresses: []string{"/ip4/127.0.0.1/tcp/4100"}}},
	})
	if err != nil {
		t.Fatal(err)
	}
	return signed
}

// twoDirectories stands for two processes on one state folder.
func twoDirectories(t *testing.T) (dir string, first, second *Directory) {
	t.Helper()
	dir = t.TempDir()
	first, err := CreateDirectory(dir, signManifest(t, 0, 1, "first"))
	if err == nil {
		second, err = OpenDirectory(dir)
	}
	if err != nil {
		t.Fatal(err)
	}
	return dir, first, second
}

func TestDirectoryKeepsOnlyNewerManifestsOfItsFleet(t *testing.T) {
	dir, d, other := twoDirectories(t)
	changes := 0
	defer d.Watch(func() { changes++ })()
	if err := errors.Join(d.Add(signManifest(t, 0, 9, "n")), d.Add(signManifest(t, 0, 10, "n")), d.Reload()); err != nil {
		t.Fatal(err)
	}
	if err := d.Add(signManifest(t, 0, 5, "n")); !errors.Is(err, fleet.ErrOlder) {
		t.Errorf("an older version: %v", err)
	}
	if d.Add(signManifest(t, 1, 11, "n")) == nil || changes != 2 {
		t.Errorf("took another fleet's manifest, or told of %d changes, not 2", changes)
	}
	reopened, err := OpenDirectory(dir)
	if err := errors.Join(err, other.Reload()); err != nil {
		t.Fatal(err)
	}
	for _, h := range []*fleet.History{reopened.History(), other.History()} {
		if h.Latest().Version != 10 || len(h.After(0)) != 3 {
			t.Errorf("read %d manifests, up to version %d", len(h.After(0)), h.Latest().Version)
		}
	}
}

func TestTheFirstManifestStoredUnderAVersionStands(t *testing.T) {
	_, first, second := twoDirectories(t)
	if err := first.Add(signManifest(t, 0, 2, "winner")); err != nil {
		t.Fatal(err)
	}
	if err := second.Add(signManifest(t, 0, 2, "loser")); !errors.Is(err, fleet.ErrOlder) || second.History().Latest().Name != "winner" {
		t.Errorf("holds %q, after %v", second.History().Latest().Name, err)
	}
}

func TestADamagedManifestIsNotSkipped(t *testing.T) {
	dir, _, _ := twoDirectories(t)
	path := filepath.Join(dir, manifestFolder, "00000000000000000002.manifest")
	if err := os.WriteFile(path, signManifest(t, 0, 2, "n")[:150], 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := OpenDirectory(dir); err == nil || !strings.Contains(err.Error(), path) {
		t.Errorf("got %v; falling back to version 1 would undo a revocation", err)
	}
}
