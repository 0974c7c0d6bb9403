package aggregator

import (
	"bytes"
	"errors"

	"privapprox/protocol"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/store"
)

// serveSchema keeps an analyst's copy of the schema if it is newer, and replies with
// the newest. Any analyst may carry it: the signature is what counts.
func (m *membership) serveSchema(theirs protocol.Signed, send func(*wire.Reply) error) error {
	if err := m.env.Directory.AddSchema(theirs); err != nil {
		return err
	}
	m.store.passOn()
	newest, err := m.env.Directory.Schema()
	if err != nil || newest == nil {
		return err
	}
	return send(&wire.Reply{Schema: newest.Raw})
}

// exchangeSchema leaves the newer of their schemas in both the cluster and this
// folder. It is not in the log of manifests, where a member of the first release
// would read past it, and so lack it after an upgrade.
func (c *clustered) exchangeSchema() error {
	shared, sequence, err := c.Schema()
	if err != nil {
		return err
	}
	if err := c.env.Directory.AddSchema(shared); err != nil {
		return err
	}
	newest, err := c.env.Directory.Schema()
	if err != nil || newest == nil || bytes.Equal(newest.Raw, shared) {
		return err
	}
	if err := c.ReplaceSchema(sequence, newest.Raw); !errors.Is(err, store.ErrConflict) {
		return err
	}
	return nil // the next exchange compares again
}
