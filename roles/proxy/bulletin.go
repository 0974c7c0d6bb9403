package proxy

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/wire"
	"privapprox/roles/durable"
)

// savedBoard lets a proxy restart and take shares while the aggregator is down.
type savedBoard struct {
	Version  int            `json:"version"`
	Bulletin *wire.Bulletin `json:"bulletin"`
}

const savedBoardVersion = 1

// keepBoard loads the saved queries, and saves them after each change.
func (p *Proxy) keepBoard() error {
	path := filepath.Join(p.env.Dir, "queries.json")
	if err := p.loadBoard(path); err != nil {
		return err
	}
	saved := p.board.Digest()
	alarm := p.env.Clock.Alarm()
	p.group.Defer(p.board.Changed.Watch(alarm.Wake))
	p.group.Loop(alarm, func(context.Context) time.Time {
		if digest := p.board.Digest(); digest != saved {
			data, err := json.Marshal(savedBoard{savedBoardVersion, p.board.Bulletin(math.MaxUint64)})
			if err == nil {
				err = durable.Replace(path, data)
			}
			if err != nil {
				p.diskFailed(err)
			} else {
				saved = digest
			}
		}
		return p.env.Clock.Now().Add(time.Minute)
	})
	return nil
}

func (p *Proxy) loadBoard(path string) error {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	saved := savedBoard{Bulletin: new(wire.Bulletin)}
	if err = json.Unmarshal(data, &saved); err == nil && saved.Bulletin != nil {
		if err := protocol.CheckVersion(path, saved.Version, savedBoardVersion); err != nil {
			return err
		}
		_, err = p.board.Apply(saved.Bulletin)
	}
	if err != nil {
		p.env.Log.Warn("some saved queries are unusable; the aggregator will send them again", "file", path, "reason", err)
	}
	return nil
}
