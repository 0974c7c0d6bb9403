package client

import (
	"math"
	"testing"
)

func TestAnEpochTooLargeForTheDiskCountsUntilThereIsRoom(t *testing.T) {
	dir := t.TempDir()
	full := EpochReport{Skipped: "cannot record the answers, so none is sent: database or disk is full"}
	if !stillLacksRoom(dir, full, math.MaxInt64) {
		t.Error("a disk that is still too small passes")
	}
	if stillLacksRoom(dir, full, 1) || stillLacksRoom(dir, EpochReport{Skipped: errPaused.Error()}, math.MaxInt64) {
		t.Error("a disk that has room, or was not the cause, is blamed")
	}
}
