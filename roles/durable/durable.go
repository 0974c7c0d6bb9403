// Package durable writes files so that, after a crash or a power cut, each is
// either whole or not there. Only their owner can read them. The package is not
// meant for programs outside.
package durable

import (
	"errors"
	"os"
	"path/filepath"
)

const draftPattern = ".draft-*"

// Draft is a file that has no name of its own until it is committed.
type Draft struct{ *os.File }

// NewDraft starts a file in a folder. The caller defers Discard.
func NewDraft(folder string) (Draft, error) {
	file, err := os.CreateTemp(folder, draftPattern)
	return Draft{file}, err
}

// Commit gives the draft a path in its folder, in place of any file there.
func (d Draft) Commit(path string) error { return d.commit(path, os.Rename) }

func (d Draft) commit(path string, place func(from, to string) error) error {
	if err := d.Sync(); err != nil {
		return err
	}
	if err := place(d.Name(), path); err != nil {
		return err
	}
	return SyncFolder(filepath.Dir(path))
}

// Discard closes the draft, and deletes it unless it was committed.
func (d Draft) Discard() {
	_ = d.Close()
	_ = os.Remove(d.Name())
}

// Replace writes a file, in place of any that has its path.
func Replace(path string, parts ...[]byte) error { return write(path, parts, os.Rename) }

// Create writes a new file. If the path is taken, it changes nothing and the
// error matches fs.ErrExist.
func Create(path string, parts ...[]byte) error { return write(path, parts, os.Link) }

func write(path string, parts [][]byte, place func(from, to string) error) error {
	draft, err := NewDraft(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer draft.Discard()
	for _, part := range parts {
		if _, err := draft.Write(part); err != nil {
			return err
		}
	}
	return draft.commit(path, place)
}

// MakeFolder makes a folder, with its parents, if it is not there.
func MakeFolder(path string) error {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return err
	}
	return SyncFolder(filepath.Dir(path))
}

// SyncFolder makes the names in a folder durable.
func SyncFolder(path string) error {
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// Sweep deletes the drafts that a crash left in a folder nobody is writing to.
func Sweep(folder string) error {
	files, err := os.ReadDir(folder)
	for _, file := range files {
		if draft, _ := filepath.Match(draftPattern, file.Name()); draft {
			err = errors.Join(err, os.Remove(filepath.Join(folder, file.Name())))
		}
	}
	return err
}
