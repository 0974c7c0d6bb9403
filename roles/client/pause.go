package client

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"privapprox/protocol"
	"privapprox/roles/durable"
)

const (
	pausesFile    = "pauses.json"
	pausesVersion = 1
)

// pauses is every pause that a client's owner has made, oldest first. Their
// number only grows, so it tells whether there was one since an earlier look,
// whatever the wall clock did.
type pauses struct {
	Version int     `json:"version"`
	Spans   []pause `json:"pauses"`
}

// pause has no Until while it lasts.
type pause struct {
	From  time.Time `json:"from"`
	Until time.Time `json:"until,omitzero"`
}

var (
	errPaused      = errors.New(`paused by the device's owner; "privapprox resume" ends that`)
	errPausedRows  = errors.New("the epoch's rows overlap a pause")
	errPausedSince = errors.New("dropped, since the device's owner paused the client")
)

// Pause stops the client of a state folder from answering, whether or not it
// is running, until Resume. Queued shares are never sent, and stay charged.
func Pause(dir string, now time.Time) error {
	p, err := readPauses(dir)
	if err != nil || p.active() {
		return err
	}
	p.Spans = append(p.Spans, pause{From: now.UTC()})
	return p.write(dir)
}

// Resume ends a pause. No epoch is answered whose rows, with their lookback,
// overlap the time from Pause to now.
func Resume(dir string, now time.Time) error {
	p, err := readPauses(dir)
	if err != nil || !p.active() {
		return err
	}
	last := &p.Spans[len(p.Spans)-1]
	last.Until = now.UTC()
	if now.Before(last.From) { // the clock was set back
		last.From, last.Until = last.Until, last.From
	}
	return p.write(dir)
}

// Paused reports whether the client of a state folder is paused. One whose
// record of pauses cannot be read is.
func Paused(dir string) bool {
	p, err := readPauses(dir)
	return err != nil || p.active()
}

func readPauses(dir string) (pauses, error) {
	path := filepath.Join(dir, pausesFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return pauses{Version: pausesVersion}, nil
	}
	var p pauses
	if err == nil {
		p, err = parsePauses(data)
	}
	if err != nil {
		return p, fmt.Errorf("cannot read %s, so the client stays paused; "+
			"restore the file, or delete it to forget every pause: %w", path, err)
	}
	return p, nil
}

func parsePauses(data []byte) (p pauses, err error) {
	if err := json.Unmarshal(data, &p); err != nil {
		return p, err
	}
	if p.Version < 1 {
		return p, errors.New("it has no version")
	}
	return p, protocol.CheckVersion("the file", p.Version, pausesVersion)
}

func (p pauses) write(dir string) error {
	data, err := json.MarshalIndent(p, "", "  ")
	if err != nil {
		return err
	}
	return durable.Replace(filepath.Join(dir, pausesFile), data, []byte("\n"))
}

func (p pauses) active() bool { return len(p.Spans) > 0 && p.Spans[len(p.Spans)-1].Until.IsZero() }

// lastInstant returns the last millisecond of the latest pause that has ended,
// or zero. permit refuses every span of time that holds it.
func (p pauses) lastInstant() time.Time {
	for _, span := range slices.Backward(p.Spans) {
		if span.Until.After(span.From) {
			return span.Until.Add(-1).Truncate(time.Millisecond)
		}
	}
	return time.Time{}
}

// permit returns why the rows of [from, until) may not be answered for, or nil.
func (p pauses) permit(from, until time.Time) error {
	if p.active() {
		return errPaused
	}
	for _, span := range p.Spans {
		if span.From.Before(until) && from.Before(span.Until) {
			return errPausedRows
		}
	}
	return nil
}

// unpausedSince returns an error if the owner has paused the client since it
// had made that many pauses, even if it has been resumed.
func (c *Client) unpausedSince(count int) error {
	p, err := readPauses(c.env.Dir)
	if err == nil && (p.active() || len(p.Spans) != count) {
		return errPausedSince
	}
	return err
}
