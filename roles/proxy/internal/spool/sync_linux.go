package spool

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
)

// syncData makes a file's bytes and length durable. It leaves out the file's
// times, so that overwriting the bitmap need not wait for the journal.
func syncData(file *os.File) error {
	for {
		switch err := syscall.Fdatasync(int(file.Fd())); {
		case err == nil:
			return nil
		case !errors.Is(err, syscall.EINTR):
			return &fs.PathError{Op: "sync", Path: file.Name(), Err: err}
		}
	}
}
