//go:build !linux

package spool

import "os"

// syncData makes a file's bytes and length durable.
func syncData(file *os.File) error { return file.Sync() }
