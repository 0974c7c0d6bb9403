package main

import (
	"encoding/json"
	"errors"
	"testing"
	"time"

	"privapprox/protocol"
)

func TestHistoryFlags(t *testing.T) {
	now := time.Date(2026, time.March, 8, 0, 0, 0, 0, time.UTC)
	for _, text := range []string{"7d", "2026-03-01", "2026-03-01T02:00:00+02:00"} {
		if h, err := (historyFlags{from: text, sample: 1}).request(now); err != nil || !h.From.Equal(now.AddDate(0, 0, -7)) {
			t.Errorf("--from %s is %v (%v)", text, h.From, err)
		}
	}
	for _, bad := range []historyFlags{{}, {sample: 10}, {sample: 1, to: "yesterday"}, {sample: 1, step: "0"}, {sample: 1, within: "5"}} {
		if _, err := bad.request(now); !errors.Is(err, protocol.ErrInvalid) {
			t.Errorf("%+v gave %v", bad, err)
		}
	}
}

func FuzzParseMoment(f *testing.F) {
	for _, seed := range []string{"7d", "2026-03-01", "9999-12-31T23:00:00-05:00"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if moment, err := parseMoment("--from", text, time.Unix(0, 0)); err == nil {
			if _, err := json.Marshal(moment); err != nil {
				t.Errorf("%q was accepted, but cannot be sent: %v", text, err)
			}
		}
	})
}

func TestHistoryOfAStoppedQuery(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.servers("--max-epsilon-per-day 100000")
	for _, folder := range []string{"aggregator", "proxy1", "proxy2", "proxy3"} {
		s.node(folder)
	}
	const query = "privapprox query --dir aggregator "
	eventually(t, func() error {
		list := s.start(query + "list")
		if <-list.exited; !list.command.ProcessState.Success() {
			return errors.New("the aggregator is not up")
		}
		return nil
	})
	s.write("q.toml", "name = 'q'\nsql = 'SELECT 1'\nevery = '2s'\nbuckets = ['[0, 1]']\n")
	s.run(query + "submit q.toml")
	s.run(query + "watch q --windows 1")
	s.run(query + "stop q")
	s.run(query + "watch q")
	if got, want := s.run(query+"history q --from 1d --step 2s --csv"), s.run(query+"watch q --csv"); got != want {
		t.Errorf("history gave\n%s\nbut watch\n%s", got, want)
	}
	s.start(query + "history q --to 2020-01-01").wait(0).says("nothing in this range")
	s.start(query + "history q --sample 0.1").wait(0).says("A sample can miss a peak")
	s.refuses(2, "not a multiple", query+"history q --step 3s")
}
