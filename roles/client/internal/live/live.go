// Package live takes readings from MQTT brokers and an HTTP endpoint into the
// client's own database, and deletes them after the retention time.
package live

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"time"

	"privapprox/protocol"
	"privapprox/roles"
	"privapprox/roles/durable"
	"privapprox/roles/internal/link"
)

const (
	defaultRetention = 30 * 24 * time.Hour
	sweepsEvery      = 10 * time.Minute
)

// Sources is a client's running sources.
type Sources struct {
	env      roles.Env
	group    *link.Group
	store    *store    // nil without a source
	receipts *receipts // nil without MQTT
	all      []*source
}

// Start runs the sources until Close. It needs no broker to be up. Without a
// source it opens nothing and deletes nothing.
func Start(env roles.Env, config Config) (*Sources, error) {
	return startIn(link.NewGroup(env), env, config)
}

// Rehearse returns the error that Start would, and takes or deletes no reading.
func Rehearse(env roles.Env, config Config) error {
	stopped := link.NewGroup(env)
	stopped.Stop()
	s, err := startIn(stopped, env, config)
	if err != nil {
		return err
	}
	return s.Close()
}

func startIn(group *link.Group, env roles.Env, config Config) (*Sources, error) {
	if bad := config.Check(); bad != nil {
		return nil, protocol.Invalidf("config.toml: client.%s: %s", bad.Key, bad.Message)
	}
	s := &Sources{env: env, group: group}
	if len(config.MQTT) == 0 && config.HTTP == nil {
		return s, nil
	}
	if err := s.start(config); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Sources) start(config Config) (err error) {
	if s.store, err = openStore(config.Database); err != nil {
		return err
	}
	if len(config.MQTT) > 0 {
		if s.receipts, err = openReceipts(s.env.Dir); err != nil {
			return err
		}
	}
	alike := map[string]int{}
	for _, m := range config.MQTT {
		// The same at each start, unlike any other node's, and within the 23
		// letters and digits that every broker takes.
		key := m.Broker + " " + m.table()
		alike[key]++
		id := sha256.Sum256(fmt.Appendf(nil, "privapprox mqtt %s %s %d", s.env.Host.ID(), key, alike[key]))
		m.ClientID = cmp.Or(m.ClientID, fmt.Sprintf("privapprox%x", id[:6]))
		if err := s.startMQTT(m, config.LastPaused); err != nil {
			return fmt.Errorf("%s: %w", m.Broker, err)
		}
	}
	if config.HTTP != nil {
		if err := s.startHTTP(*config.HTTP); err != nil {
			return fmt.Errorf("[client.http]: %w", err)
		}
	}
	for _, source := range s.all {
		if config.Gateway && len(source.mapper.Columns) == 0 {
			s.env.Log.Warn("an analyst can learn which fields this gateway's devices have sent; "+
				"list them as columns in config.toml", "source", source.mapper.table())
		}
	}
	s.group.Loop(s.env.Clock.Alarm(), func(context.Context) time.Time {
		now := s.env.Clock.Now()
		s.sweep(now.Add(-cmp.Or(config.Retention, defaultRetention)))
		return now.Add(sweepsEvery)
	})
	return nil
}

// newSource makes the table, so that a misfit shows now and not at the first reading.
func (s *Sources) newSource(mapping Mapping, deviceInTopic bool) (*source, error) {
	mapper, err := newMapper(mapping, deviceInTopic)
	if err == nil {
		err = s.store.define(mapper)
	}
	if err != nil {
		return nil, err
	}
	added := &source{env: s.env, store: s.store, mapper: mapper, status: Status{Table: mapping.table()}}
	s.all = append(s.all, added)
	return added, nil
}

func (s *Sources) startMQTT(config MQTT, lastPaused func() (time.Time, error)) error {
	source, err := s.newSource(config.Mapping, config.DeviceLevel > 0)
	if err != nil {
		return err
	}
	source.status.Name = config.Broker
	source.status.Problem = "still connecting"
	subscriber := &subscriber{source: source, config: config, receipts: s.receipts, lastPaused: lastPaused}
	if err := subscriber.readCredentials(); err != nil {
		return err
	}
	s.group.Go(subscriber.run)
	return nil
}

func (s *Sources) startHTTP(config HTTP) error {
	source, err := s.newSource(config.Mapping, false)
	if err != nil {
		return err
	}
	if config.Token, err = secret(s.env.Dir, "token_file", config.TokenFile, config.Token); err != nil {
		return err
	}
	listener, err := net.Listen("tcp", config.listen())
	if err != nil {
		return fmt.Errorf("%w; change listen in config.toml", err)
	}
	source.status.Name = "http://" + listener.Addr().String()
	endpoint := &endpoint{source, config, make(chan struct{}, maxRequests)}
	serving := s.group.Go(func(ctx context.Context) {
		defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
		endpoint.serve(listener)
	})
	if !serving {
		return listener.Close()
	}
	return nil
}

func (s *Sources) sweep(before time.Time) {
	var shared error
	if s.receipts != nil {
		shared = s.receipts.deleteBefore(before)
	}
	for _, source := range s.all {
		err := errors.Join(shared, s.store.deleteBefore(source.mapper.table(), before))
		source.update(func(status *Status) { status.RetentionProblem = reason(err) })
	}
}

// Status returns each source's state: the brokers in order, and then the endpoint.
func (s *Sources) Status() (all []Status) {
	for _, source := range s.all {
		source.update(func(status *Status) { all = append(all, *status) })
	}
	return all
}

// Close stops the sources, after storing what they have received.
func (s *Sources) Close() (err error) {
	s.group.Stop()
	if s.receipts != nil {
		err = s.receipts.db.Close()
	}
	if s.store != nil {
		err = errors.Join(err, s.store.db.Close())
	}
	return err
}

func within(dir, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(dir, path)
}

// secret returns a file's one line or, if no file is named, the literal.
func secret(dir, key, path, literal string) (string, error) {
	if path == "" {
		return literal, nil
	}
	data, err := durable.ReadSmall(within(dir, path))
	if err != nil {
		return "", protocol.Invalidf("cannot read %s: %v; correct it in config.toml", key, err)
	}
	line := strings.TrimRight(strings.TrimPrefix(string(data), "\ufeff"), "\r\n")
	if line == "" {
		return "", protocol.Invalidf("%s %s is empty; write the secret in it", key, path)
	}
	return line, nil
}
