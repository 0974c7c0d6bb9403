package client

import (
	"time"

	"privapprox/protocol/tomlfile"
	"privapprox/roles/client/internal/live"
)

type (
	// MQTTSource is a subscription whose messages become readings. A relative
	// path in it starts from the state folder.
	MQTTSource = live.MQTT
	// HTTPSource is an endpoint that takes readings.
	HTTPSource = live.HTTP
	// SourceMapping says how a live source's payloads become rows.
	SourceMapping = live.Mapping
	// SourceStatus is a live source's state. It depends on the readings, so it
	// must reach neither a log nor a metric.
	SourceStatus = live.Status

	liveSources = live.Sources
)

func (c *Client) startLive() (err error) {
	c.live, err = live.Start(c.env, c.config.live(c.env.Dir, c.source.Gateway))
	return err
}

func (c *Client) checkLive() error {
	return live.Rehearse(c.env, c.config.live(c.env.Dir, c.source.Gateway))
}

func (c Config) live(dir string, gateway bool) live.Config {
	return live.Config{
		Database: c.Database, Gateway: gateway, MQTT: c.MQTT, HTTP: c.HTTP, Retention: c.Retention.Std(),
		LastPaused: func() (time.Time, error) {
			p, err := readPauses(dir)
			return p.lastInstant(), err
		},
	}
}

// CheckLive reports the first mistake in the live sources, at its line in the
// file whose table "client" c was read from.
func (c Config) CheckLive(file *tomlfile.File) error {
	if file.Has("client.retention") && c.Retention <= 0 {
		return file.Errorf("client.retention", `client.retention would keep nothing; write a duration such as "30d"`)
	}
	if bad := c.live("", false).Check(); bad != nil {
		return file.Errorf("client."+bad.Key, "%s", bad.Message)
	}
	return nil
}
