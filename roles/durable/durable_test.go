package durable

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

// holdsOnly checks that path is private, has this text, and is alone in its folder.
func holdsOnly(t *testing.T, path, want string) {
	t.Helper()
	files, _ := os.ReadDir(filepath.Dir(path))
	if got, err := os.ReadFile(path); err != nil || string(got) != want || len(files) != 1 {
		t.Fatalf("got %q, %v, among %v; want %q alone", got, err, files, want)
	}
	if info, _ := os.Stat(path); info.Mode().Perm() != 0o600 {
		t.Errorf("the mode is %s", info.Mode())
	}
}

func TestCreateNeverOverwritesAndReplaceDoes(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a", "b", "file")
	if err := errors.Join(MakeFolder(filepath.Dir(path)), Create(path, []byte("fir"), []byte("st"))); err != nil {
		t.Fatal(err)
	}
	if err := Create(path, []byte("second")); !errors.Is(err, fs.ErrExist) {
		t.Errorf("creating it again: %v", err)
	}
	holdsOnly(t, path, "first")
	if err := Replace(path, []byte("third")); err != nil {
		t.Fatal(err)
	}
	holdsOnly(t, path, "third")
}

func TestSweepTakesOnlyDrafts(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	abandoned, err := NewDraft(filepath.Dir(path))
	if err := errors.Join(err, abandoned.Close(), Create(path, []byte("kept")), Sweep(filepath.Dir(path))); err != nil {
		t.Fatal(err)
	}
	holdsOnly(t, path, "kept")
}
