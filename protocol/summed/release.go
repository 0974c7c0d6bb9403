package summed

import (
	"crypto/sha256"
	"errors"
	"hash"
	"io"

	"github.com/cloudflare/circl/vdaf/prio3/arith/fp128"
	"github.com/cloudflare/circl/vdaf/prio3/histogram"

	"privapprox/protocol/mechanism"
)

// Release verifies a batch against the partner's list, and returns this proxy's
// noisy half of the sum. No sum leaves this package without its noise.
//
// prepared has the records from Prepare, and partners the partner's entries, both
// in order of ID. There is a verifier for each core, and inParallel returns when
// it has run all its jobs. Each call draws new noise, so the caller must let the
// result of only one call be seen.
func Release(verifiers []*Verifier, prepared, partners io.Reader, minBatch int, inParallel func(jobs []func())) (*Half, error) {
	m := verifiers[0].mechanism
	t, err := add(verifiers, prepared, partners, inParallel)
	if err != nil {
		return nil, err
	}
	if t.half.Kept < int64(max(minBatch, 1)) {
		return &t.half, nil
	}
	// The noise is drawn only now that the kept reports are fixed.
	sum, random := make(fp128.Vec, m.bins), mechanism.NewRandom()
	for bin := range sum {
		sum[bin] = element(m.Noise(random))
	}
	part := make(fp128.Vec, m.bins)
	for i := range t.sums {
		encoded, err := t.sums[i].MarshalBinary()
		if err := errors.Join(err, part.UnmarshalBinary(encoded)); err != nil {
			return nil, err
		}
		sum.AddAssign(part)
	}
	t.half.Sum, err = sum.MarshalBinary()
	return &t.half, err
}

// element returns the field element of a signed integer.
func element(n int64) (e fp128.Fp) {
	var size fp128.Fp
	_ = size.SetUint64(uint64(max(n, -n))) // every 64-bit number is in the field
	if n >= 0 {
		return size
	}
	e.SubAssign(&size)
	return e
}

// total is a batch while it is added up.
type total struct {
	half      Half
	ids       hash.Hash
	verifiers []*Verifier
	sums      []histogram.AggShare // by verifier, without noise
	// waiting has matched reports, each the prepared record and then the partner's entry.
	waiting []byte
}

// waitingBytes bounds the reports that are verified at a time.
const waitingBytes = 2 << 20

func add(verifiers []*Verifier, prepared, partners io.Reader, inParallel func([]func())) (*total, error) {
	m := verifiers[0].mechanism
	t := &total{ids: sha256.New(), verifiers: verifiers}
	for _, v := range verifiers {
		t.sums = append(t.sums, v.vdaf.AggregateInit())
	}
	ours, ourError := newList(prepared, m.PreparedSize())
	theirs, theirError := newList(partners, m.EntrySize())
	if err := errors.Join(ourError, theirError); err != nil {
		return nil, err
	}
	incomplete, repeated, err := match(ours, theirs, func(own, partners []byte) {
		t.waiting = append(append(t.waiting, own...), partners...)
		if len(t.waiting) >= waitingBytes {
			t.verifyWaiting(inParallel)
		}
	})
	t.verifyWaiting(inParallel)
	t.half.Incomplete = incomplete
	t.half.Rejected += repeated
	t.ids.Sum(t.half.IDs[:0])
	return t, err
}

func (t *total) verifyWaiting(inParallel func([]func())) {
	m := t.verifiers[0].mechanism
	size := m.PreparedSize() + m.EntrySize()
	valid := make([]bool, len(t.waiting)/size)
	var jobs []func()
	for n, v := range t.verifiers {
		jobs = append(jobs, func() {
			for i := n * len(valid) / len(t.verifiers); i < (n+1)*len(valid)/len(t.verifiers); i++ {
				report := t.waiting[i*size:][:size]
				if bins, ok := v.finish(report[:m.PreparedSize()], report[m.PreparedSize():]); ok {
					v.vdaf.AggregateUpdate(&t.sums[n], bins)
					valid[i] = true
				}
			}
		})
	}
	inParallel(jobs)
	for i, kept := range valid {
		if kept {
			t.half.Kept++
			t.ids.Write(t.waiting[i*size:][:IDSize])
		} else {
			t.half.Rejected++
		}
	}
	t.waiting = t.waiting[:0]
}
