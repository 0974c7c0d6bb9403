package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/nats-io/nats.go/jetstream"

	"privapprox/protocol"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/store"
)

const formatVersion = 1

// record is every message of the streams STATE and WORK. A chunk's format is
// that of the seal which names it.
type record[Value any] struct {
	Version int   `json:"version"`
	Value   Value `json:"value"`
}

func decode[Value any](data []byte) (*Value, error) {
	var r record[json.RawMessage]
	err := json.Unmarshal(data, &r)
	if err == nil {
		err = protocol.CheckVersion("a record in NATS", r.Version, formatVersion)
	}
	value := new(Value)
	if err == nil {
		err = json.Unmarshal(r.Value, value)
	}
	return value, err
}

// get returns a key's value and sequence number, or nil and 0. A key may end in a wildcard.
func get[Value any](c *Cluster, key string) (value *Value, sequence uint64, err error) {
	var message *jetstream.RawStreamMsg
	err = c.call(func(ctx context.Context, s *streams) (err error) {
		message, err = s.state.GetLastMsgForSubject(ctx, c.subject("state.%s", key))
		if errors.Is(err, jetstream.ErrMsgNotFound) {
			return nil
		}
		return err
	})
	if err != nil || message == nil {
		return nil, 0, err
	}
	if value, err = decode[Value](message.Data); err != nil {
		return nil, 0, fmt.Errorf("%s: %w", message.Subject, err)
	}
	return value, message.Sequence, nil
}

// JetStream's codes for a subject whose last sequence number is not the one expected.
const (
	wrongSequence        = jetstream.JSErrCodeStreamWrongLastSequence
	sequenceBeingWritten = jetstream.ErrorCode(10164)
)

// publish is compare-and-set: it fails with store.ErrConflict unless the
// subject's message has that sequence number, 0 for none.
func publish[Value any](c *Cluster, subject string, value Value, expected uint64) error {
	data, err := json.Marshal(record[Value]{formatVersion, value})
	if err != nil {
		return err
	}
	return c.call(func(ctx context.Context, _ *streams) error {
		for {
			_, err := c.js.Publish(ctx, subject, data, jetstream.WithExpectLastSequencePerSubject(expected))
			refusal, _ := errors.AsType[*jetstream.APIError](err)
			switch {
			case refusal != nil && refusal.ErrorCode == wrongSequence:
				return store.ErrConflict
			case refusal == nil || refusal.ErrorCode != sequenceBeingWritten || !pause(ctx, conflictPause):
				// The other write may yet fail, so only a second try can tell.
				return err
			}
		}
	})
}

func create[Value any](c *Cluster, key string, value Value) error {
	return publish(c, c.subject("state.%s", key), value, 0)
}

// update changes a key's value, from the zero value if it has none.
func update[Value any](c *Cluster, key string, change func(*Value)) error {
	for {
		value, sequence, err := get[Value](c, key)
		if err != nil {
			return err
		}
		if value == nil {
			value = new(Value)
		}
		change(value)
		if err := publish(c, c.subject("state.%s", key), value, sequence); !errors.Is(err, store.ErrConflict) {
			return err
		}
	}
}

func readLog[Entry any](c *Cluster, name string, after int64) (entries []Entry, err error) {
	for {
		entry, _, err := get[Entry](c, fmt.Sprintf("%s.%d", name, after+int64(len(entries))+1))
		if err != nil || entry == nil {
			return entries, err
		}
		entries = append(entries, *entry)
	}
}

func appendLog[Entry any](c *Cluster, name string, length int64, entry Entry) error {
	defer c.announce()
	return create(c, fmt.Sprintf("%s.%d", name, length+1), entry)
}

// Documents implements store.Store.
func (c *Cluster) Documents(after int64) ([]store.Document, error) {
	documents, err := readLog[store.Document](c, "log", after)
	for _, d := range documents {
		c.noteFirst(d)
	}
	return documents, err
}

// entryAt returns a log's entry, counted from 1. It returns nil if there is none, or no stream.
func entryAt[Entry any](c *Cluster, name string, number int64) (*Entry, error) {
	entry, _, err := get[Entry](c, fmt.Sprintf("%s.%d", name, number))
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return nil, nil
	}
	return entry, err
}

// Document returns an entry of the log of plans, counted from 1, or nil.
func (c *Cluster) Document(number int64) (*store.Document, error) {
	return entryAt[store.Document](c, "log", number)
}

// Append implements store.Store.
func (c *Cluster) Append(length int64, d store.Document) error {
	err := appendLog(c, "log", length, d)
	if err == nil {
		c.noteFirst(d)
	}
	return err
}

func (c *Cluster) noteFirst(d store.Document) {
	if d.Query != nil {
		c.firsts.Store(d.ID, d.First)
	}
}

// DeclareExtended records that an aggregator can read queries of an extended kind.
func (c *Cluster) DeclareExtended(aggregator peer.ID) error {
	if err := create(c, "extended."+aggregator.String(), true); !errors.Is(err, store.ErrConflict) {
		return err
	}
	return nil
}

// ReadsExtended reports whether an aggregator has called DeclareExtended.
func (c *Cluster) ReadsExtended(aggregator peer.ID) (bool, error) {
	declared, _, err := get[bool](c, "extended."+aggregator.String())
	return declared != nil, err
}

// Schema returns the signed schema and its sequence number, or nil and 0.
func (c *Cluster) Schema() (protocol.Signed, uint64, error) {
	signed, sequence, err := get[protocol.Signed](c, "schema")
	if signed == nil {
		return nil, 0, err
	}
	return *signed, sequence, nil
}

// ReplaceSchema fails with store.ErrConflict unless the present schema has that sequence number.
func (c *Cluster) ReplaceSchema(sequence uint64, signed protocol.Signed) error {
	return publish(c, c.subject("state.schema"), signed, sequence)
}

// Signed is Documents for the log of manifests and certificates.
func (c *Cluster) Signed(after int64) ([]wire.Sync, error) {
	return readLog[wire.Sync](c, "fleet", after)
}

// HasSigned reports whether that log has an entry, counted from 1.
func (c *Cluster) HasSigned(number int64) (bool, error) {
	entry, err := entryAt[json.RawMessage](c, "fleet", number)
	return entry != nil, err
}

// AppendSigned is Append for that log.
func (c *Cluster) AppendSigned(length int64, s wire.Sync) error {
	return appendLog(c, "fleet", length, s)
}
