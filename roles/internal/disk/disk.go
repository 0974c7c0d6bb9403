// Package disk tells whether a role can store its state now, so that its status
// follows the disk in both directions without waiting for the next write.
package disk

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"

	"privapprox/roles/durable"
)

const (
	// leastRoom is what a few small transactions take, in bytes.
	leastRoom = 64 << 10
	// largestProbe bounds the bytes that one look at a status writes.
	largestProbe = 4 << 20
)

// Check fails if a folder is gone, read-only or full. It writes only if the
// system reports no room, since some file systems and users have more than it says.
func Check(folder string) error {
	const writable = 2 // W_OK
	if err := syscall.Access(folder, writable); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("the folder %s is missing; make it again, or restart the node", folder)
	} else if err != nil {
		return fmt.Errorf("cannot write to %s: %w", folder, err)
	}
	if HasRoom(folder, leastRoom) {
		return nil
	}
	return Probe(folder, 0)
}

// HasRoom reports whether the system says that a folder can take so many bytes.
func HasRoom(folder string, bytes int64) bool {
	var disk syscall.Statfs_t
	if syscall.Statfs(folder, &disk) != nil || (disk.Files > 0 && disk.Ffree == 0) {
		return false
	}
	return int64(disk.Bavail)*int64(disk.Bsize) >= bytes //nolint:unconvert // the types differ between systems
}

// Probe fails unless a folder takes a file of some size now.
func Probe(folder string, bytes int64) error {
	draft, err := durable.NewDraft(folder)
	if err == nil {
		defer draft.Discard()
		// Zeros would take no room on a file system that compresses.
		_, err = io.CopyN(draft, rand.Reader, min(max(bytes, leastRoom), largestProbe))
		err = errors.Join(err, draft.Sync())
	}
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return fmt.Errorf("the disk that holds %s is full (%w); free some space", folder, syscall.ENOSPC)
	}
	return err
}

// Present fails if a file that a running role holds open has been deleted.
func Present(path string) error {
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s has been deleted, so what is written to it is lost; restart the node to be told how to go on", path)
	}
	return nil
}
