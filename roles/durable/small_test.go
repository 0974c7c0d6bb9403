package durable

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"privapprox/protocol"
)

func TestTheLimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, make([]byte, maxBytes), 0o600); err != nil {
		t.Fatal(err)
	}
	if data, err := ReadSmall(path); err != nil || len(data) != maxBytes {
		t.Errorf("read %d bytes: %v", len(data), err)
	}
	if err := os.Truncate(path, maxBytes+1); err != nil {
		t.Fatal(err)
	}
	if _, err := ReadSmall(path); !errors.Is(err, protocol.ErrInvalid) {
		t.Errorf("one byte more: %v", err)
	}
}

func TestAnEndlessFile(t *testing.T) {
	if _, err := ReadSmall("/dev/zero"); errors.Is(err, os.ErrNotExist) {
		t.Skip("needs /dev/zero")
	} else if !errors.Is(err, protocol.ErrInvalid) {
		t.Error(err)
	}
}
