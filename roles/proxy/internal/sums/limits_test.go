package sums

import (
	"bytes"
	"errors"
	"io"
	"path/filepath"
	"testing"
	"time"

	"privapprox/protocol/fleet"
	"privapprox/protocol/query"
	"privapprox/protocol/summed"
	"privapprox/protocol/wire"
	"privapprox/roles/proxy/internal/spool"
)

func TestOnePartnerHoldsASixteenthOfTheDiskUntilItsBatchIsSummed(t *testing.T) {
	p := newPair(t, 1<<20)
	succeed(t, p.accept(5))
	first := p.sharder.Header()
	members := []fleet.Member{{ID: first.Pair[0], Operator: "one"}, {ID: first.Pair[1], Operator: "two"}}
	allowed := summed.Consent{first.Pair[0]: "one", first.Pair[1]: "two"}.Pairs(members, 0)[0]
	p.sharder = must(p.Sharder(first.Query, first.Epoch+1, first.Plan, allowed))
	succeed(t, p.accept(5))
	second := p.sharder.Header()

	offerJunk := func(h summed.Header, now time.Time) error {
		x, _ := p.stores[0].Find(h, now)
		entries := x.Entries + p.limit/16/int64(p.EntrySize())
		return x.Hear(bytes.NewReader(make([]byte, entries*int64(p.EntrySize()))), entries)
	}
	succeed(t, offerJunk(first, p.terms.SealAt))
	succeed(t, p.open(0))
	summedAt := p.terms.SealAt.Add(RetryAfter / 4)
	if err := offerJunk(second, p.terms.SealAt); !errors.Is(err, errTooMuchExcess) {
		t.Fatalf("a second long list got %v", err)
	}
	succeed(t, p.stores[0].Sum(func() time.Time { return summedAt }))
	if err := offerJunk(second, summedAt); !errors.Is(err, errTooMuchExcess) {
		t.Fatalf("the partner can time the sum: %v", err)
	}
	succeed(t, offerJunk(second, p.terms.SealAt.Add(RetryAfter)))
	succeed(t, p.stores[0].Sum(p.sealTime))
	must(p.stores[0].Advance(p.terms.ReleaseAt, p.terms.ReleaseAt))
	if used := p.stores[0].spool.Usage().Bytes; used != 2*batchOverhead {
		t.Errorf("%d bytes are still counted", used)
	}
}

func TestALateSumLeavesOnAWholeStep(t *testing.T) {
	p := newPair(t, 1<<30)
	succeed(t, p.accept(5))
	p.hear(0)
	s, step := p.stores[0], p.terms.ReleaseAt.Add(3*RetryAfter)
	now := p.terms.SealAt
	succeed(t, s.Sum(func() time.Time {
		defer func() { now = step.Add(-RetryAfter * 3 / 4) }()
		return now
	}))
	deliver := func() error {
		key := spool.Key{Query: p.query.ID, Epoch: p.plan.First}
		return s.Deliver(key, now, func(wire.RunHeader, io.Reader) (query.Epoch, error) { return 0, nil })
	}
	next := must(s.Advance(now, now.Add(time.Hour)))
	if err := deliver(); !errors.Is(err, spool.ErrNotSealed) || !next.Equal(step) {
		t.Fatalf("woken between steps, it gave %v and waits until %v", err, next)
	}
	now = step
	must(s.Advance(now, now))
	succeed(t, deliver())
}

func TestAnEpochSealedAYearAheadClosesNoOther(t *testing.T) {
	path, id := filepath.Join(t.TempDir(), "sealed.json"), query.ID{1}
	m := must(readMarks(path, nil))
	end := func(hour int) time.Time { return time.Date(2026, 1, 1, hour, 0, 0, 0, time.UTC) }
	const year = 365 * 24
	sealed := []int{1, 2, year, 2 * year}
	for i := range 2 * maxSpans {
		sealed = append(sealed, 4+2*i)
	}
	for _, hour := range sealed {
		if m.covers(id, end(hour)) {
			t.Fatalf("hour %d is closed before its seal", hour)
		}
		succeed(t, m.add(id, span{end(hour - 1), end(hour)}))
	}
	m = must(readMarks(path, nil))
	for _, hour := range sealed {
		if !m.covers(id, end(hour)) {
			t.Errorf("hour %d can open again", hour)
		}
	}
	if len(m.file.Sealed[id]) > maxSpans {
		t.Errorf("there are %d spans", len(m.file.Sealed[id]))
	}
}
