package client

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestADamagedRecordOfPausesPauses(t *testing.T) {
	for _, text := range []string{"", "{}", `{"version": 2}`, `{"version": 1, "pauses": [`} {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, pausesFile), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if Resume(dir, time.Now()) == nil || !Paused(dir) {
			t.Errorf("a client with %q answers", text)
		}
	}
}

func TestAPauseCoversItsTimeThoughTheClockWasSetBack(t *testing.T) {
	dir, noon := t.TempDir(), time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC)
	err := errors.Join(Pause(dir, noon), Resume(dir, noon.Add(-2*time.Hour)))
	p, unreadable := readPauses(dir)
	if err != nil || unreadable != nil {
		t.Fatal(err, unreadable)
	}
	for hour, want := range map[int]error{9: nil, 10: errPausedRows, 11: errPausedRows, 12: nil} {
		start := noon.Add(time.Duration(hour-12) * time.Hour)
		if got := p.permit(start, start.Add(time.Hour)); !errors.Is(got, want) {
			t.Errorf("the hour from %d:00: %v, want %v", hour, got, want)
		}
	}
}

func TestHeldReadingsAreDatedWhereNoEpochReadsThem(t *testing.T) {
	noon := time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC)
	for _, length := range []time.Duration{time.Microsecond, time.Hour, time.Hour + time.Microsecond, -time.Hour} {
		dir := t.TempDir()
		err := errors.Join(Pause(dir, noon), Resume(dir, noon.Add(length)))
		p, unreadable := readPauses(dir)
		// A pause that still lasts must not hide the one before it.
		err = errors.Join(err, unreadable, Pause(dir, noon.Add(5*time.Hour)))
		last, unreadable := Config{}.live(dir, false).LastPaused()
		if err != nil || unreadable != nil {
			t.Fatal(err, unreadable)
		}
		if got := p.permit(last, last.Add(time.Millisecond)); !errors.Is(got, errPausedRows) {
			t.Errorf("after a pause of %s, rows of %s may be answered", length, last)
		}
	}
}

func FuzzParsePauses(f *testing.F) {
	f.Add([]byte(`{"version":1,"pauses":[{"from":"2026-03-01T12:00:00Z"}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		if p, err := parsePauses(data); err == nil && p.Version != pausesVersion {
			t.Errorf("accepted version %d", p.Version)
		}
	})
}
