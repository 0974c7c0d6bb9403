package spool

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"os"
	"slices"
	"strings"
	"testing"

	"privapprox/protocol/wire"
)

// files holds an epoch's files by suffix.
type files map[string][]byte

func (f files) arrange(t *testing.T) (folder string) {
	t.Helper()
	s := &Spool{folder: t.TempDir()}
	for suffix, data := range f {
		check(t, os.WriteFile(s.path(key, suffix), data, 0o600))
	}
	check(t, os.WriteFile(s.folder+"/.draft-1", []byte("half a run"), 0o600))
	return s.folder
}

// far is a slot on the bitmap's second page.
const far = pageSlots + 5

// stages returns the files after slot 1, after slots 2 and far, and the run.
func stages(t *testing.T) (before, after files, run []byte) {
	s := openSpool(t, t.TempDir())
	expect(t, s, wire.Stored, 1)
	before = files{sharesSuffix: read(t, s, sharesSuffix), slotsSuffix: read(t, s, slotsSuffix)}
	expect(t, s, wire.Stored, 2, far)
	after = files{sharesSuffix: read(t, s, sharesSuffix), slotsSuffix: read(t, s, slotsSuffix)}
	seal(t, s)
	return before, after, read(t, s, runSuffix)
}

func TestACrashInACommitLosesAndRepeatsNothing(t *testing.T) {
	before, after, _ := stages(t)
	shares, older, newer := after[sharesSuffix], before[slotsSuffix], after[slotsSuffix]
	for name, c := range map[string]struct {
		shares, slots []byte
		two, far      wire.Verdict // on a retry
	}{
		"in the records":       {shares[:recordSize+5], older, wire.Stored, wire.Stored},
		"before the bitmap":    {shares, older, wire.Stored, wire.Stored},
		"between two pages":    {shares, slices.Concat(older[:pageSize], newer[pageSize:2*pageSize]), wire.Duplicate, wire.Stored},
		"before the header":    {shares, slices.Concat(older[:pageSize], newer[pageSize:]), wire.Duplicate, wire.Duplicate},
		"the header overtakes": {shares, slices.Concat(newer[:pageSize], older[pageSize:]), wire.Stored, wire.Stored},
		"before the ack":       {shares, newer, wire.Duplicate, wire.Duplicate},
	} {
		t.Run(name, func(t *testing.T) {
			s := openSpool(t, files{sharesSuffix: c.shares, slotsSuffix: c.slots}.arrange(t))
			expect(t, s, wire.Duplicate, 1)
			expect(t, s, c.two, 2)
			expect(t, s, c.far, far)
			expectRun(t, s, 1, 2, far)
		})
	}
}

func TestACrashInASealLosesNothing(t *testing.T) {
	_, after, run := stages(t)
	for name, f := range map[string]files{
		"before the run":   after,
		"after the run":    {runSuffix: run, sharesSuffix: after[sharesSuffix], slotsSuffix: after[slotsSuffix]},
		"after the slots":  {runSuffix: run, sharesSuffix: after[sharesSuffix]},
		"after the shares": {runSuffix: run},
	} {
		t.Run(name, func(t *testing.T) { expectRun(t, openSpool(t, f.arrange(t)), 1, 2, far) })
	}
	t.Run("opening an epoch", func(t *testing.T) { expectRun(t, openSpool(t, files{sharesSuffix: nil}.arrange(t))) })
}

func TestDamagedFilesAreReportedAndDeleted(t *testing.T) {
	_, after, run := stages(t)
	cases := []files{{runSuffix: run[:len(run)-1]}, {slotsSuffix: nil, sharesSuffix: after[sharesSuffix]}}
	for at := 0; at < headerSize; at += 4 {
		flipped := slices.Clone(run)
		flipped[at] ^= 1
		cases = append(cases, files{runSuffix: flipped})
	}
	for i, f := range cases {
		reports := 0
		s, err := Open(f.arrange(t), 1<<20, func(error) { reports++ })
		if err != nil || reports != 1 {
			t.Fatalf("case %d: %d reports, %v", i, reports, err)
		}
		expectRun(t, s)
	}
}

func withChecksum(b []byte) []byte {
	return binary.BigEndian.AppendUint32(slices.Clip(b), crc32.ChecksumIEEE(b))
}

func TestANewerFormatIsRefusedAndKept(t *testing.T) {
	newer := header{Key: key, recordSize: recordSize}.bytes()[:headerSize-4]
	newer[7] = formatVersion + 1
	folder := files{runSuffix: withChecksum(newer)}.arrange(t)
	_, err := Open(folder, 1<<20, func(lost error) { t.Errorf("deleted %v", lost) })
	if left, _ := os.ReadDir(folder); err == nil || !strings.Contains(err.Error(), "upgrade") || len(left) != 1 {
		t.Errorf("got %v, leaving %v", err, left)
	}
}

func TestMissingSharesAreNotCalledDuplicates(t *testing.T) {
	before, after, _ := stages(t)
	s := openSpool(t, files{sharesSuffix: before[sharesSuffix], slotsSuffix: after[slotsSuffix]}.arrange(t))
	if _, err := offer(s, 2); !errors.Is(err, errDamaged) {
		t.Errorf("got %v", err)
	}
}

func FuzzHeader(f *testing.F) {
	f.Add(header{key, recordSize, sealAt, 3}.bytes()[:headerSize-4])
	f.Fuzz(func(t *testing.T, data []byte) {
		data = withChecksum(data)
		h, err := readHeader(bytes.NewReader(data))
		if err == nil && (!bytes.HasPrefix(data, h.bytes()) || h.recordSize < 16 || h.records*int64(h.recordSize) < 0) {
			t.Errorf("read %x as %+v", data, h)
		}
	})
}
