package mechanism

import (
	"fmt"
	"io"
	"log/slog"
	"slices"
)

// Truth is the set of buckets that a device's data falls in. It must never
// leave the client, so it prints redacted. The zero value is "no value".
type Truth struct {
	// fmt cannot call Format on a Truth in an unexported field. It then follows
	// one pointer, but never two.
	hidden **[]int
}

const redacted = "[redacted]"

// NewTruth returns the set of the given buckets, in order of first appearance.
func NewTruth(buckets ...int) Truth {
	if len(buckets) == 0 {
		return Truth{}
	}
	box := new(struct { // One allocation for the usual single bucket.
		pointer *[]int
		list    []int
		first   [1]int
	})
	box.pointer = &box.list
	box.list = box.first[:0]
	for _, bucket := range buckets {
		if !slices.Contains(box.list, bucket) {
			box.list = append(box.list, bucket)
		}
	}
	return Truth{&box.pointer}
}

// Buckets returns the buckets, or nil for "no value". Do not change the slice.
func (t Truth) Buckets() []int {
	if t.hidden == nil {
		return nil
	}
	return slices.Clip(**t.hidden)
}

// Format prints a placeholder under every verb.
func (Truth) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, redacted) }

// LogValue gives log/slog a placeholder.
func (Truth) LogValue() slog.Value { return slog.StringValue(redacted) }

// Answer is a randomized bit vector. Only Mechanism.Randomize fills one, and
// nothing else can be split into shares.
type Answer struct{ bits []byte }

// Bytes returns the vector: bit i is 1<<(i%8) of byte i/8. Do not change the
// slice. It is overwritten when the Answer is next randomized.
func (a *Answer) Bytes() []byte { return a.bits }
