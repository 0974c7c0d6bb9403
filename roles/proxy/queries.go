package proxy

import (
	"bytes"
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

// savedQueries lets a proxy restart and take shares while the aggregator is down.
type savedQueries struct {
	Version    int             `json:"version"`
	Bulletin   *wire.Bulletin  `json:"bulletin"`
	Checkpoint protocol.Signed `json:"checkpoint,omitempty"`
}

const savedQueriesVersion = 1

func (p *Proxy) queriesPath() string { return filepath.Join(p.env.Dir, "queries.json") }

// keepQueries saves the queries and the checkpoint after each change.
func (p *Proxy) keepQueries() {
	savedDigest := p.queries.Digest()
	savedCheckpoint := p.checkpoint.get()
	p.saver = p.env.Clock.Alarm()
	p.group.Defer(p.queries.Changed.Watch(p.saver.Wake))
	p.group.Loop(p.saver, func(context.Context) time.Time {
		digest := p.queries.Digest()
		checkpoint := p.checkpoint.get()
		if digest != savedDigest || !bytes.Equal(checkpoint, savedCheckpoint) {
			data, err := json.Marshal(savedQueries{savedQueriesVersion, p.queries.Bulletin(math.MaxUint64), checkpoint})
			if err == nil {
				err = durable.Replace(p.queriesPath(), data)
			}
			if err != nil {
				p.diskFailed(err, len(data))
			} else {
				savedDigest = digest
				savedCheckpoint = checkpoint
			}
		}
		return p.env.Clock.Now().Add(time.Minute)
	})
}

func (p *Proxy) loadQueries() error {
	path := p.queriesPath()
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	saved := savedQueries{Bulletin: new(wire.Bulletin)}
	if err = json.Unmarshal(data, &saved); err == nil && saved.Bulletin != nil {
		if err := protocol.CheckVersion(path, saved.Version, savedQueriesVersion); err != nil {
			return err
		}
		p.checkpoint.set(saved.Checkpoint)
		_, err = p.queries.Apply(saved.Bulletin)
	}
	if err != nil {
		p.env.Log.Warn("some saved queries are unusable; the aggregator will send them again", "file", path, "reason", err)
	}
	return nil
}
