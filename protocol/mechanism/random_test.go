package mechanism

import (
	"bytes"
	"crypto/rand"
	"io"
	"testing"
)

// It replaces the process's source of randomness, so it must not run in parallel.
func TestNewRandomDependsOn256SystemBitsAndNothingElse(t *testing.T) {
	defer func(system io.Reader) { rand.Reader = system }(rand.Reader)
	output := func(system [32]byte) (out [32]byte) {
		rand.Reader = bytes.NewReader(append(system[:], make([]byte, 1024)...))
		NewRandom().Read(out[:])
		return out
	}
	first := output([32]byte{})
	if output([32]byte{}) != first {
		t.Fatal("the generator depends on something besides the system's random bytes")
	}
	for bit := range 256 {
		var system [32]byte
		system[bit/8] = 1 << (bit % 8)
		if output(system) == first {
			t.Fatalf("the generator ignores bit %d of the system's random bytes", bit)
		}
	}
}
