package analyst

import (
	"context"
	"errors"
	"strings"

	"privapprox/protocol"
	"privapprox/protocol/schema"
	"privapprox/protocol/wire"
	"privapprox/roles/internal/link"
)

// Schema returns the owner's newest schema, or nil if none is published. The
// aggregator and the analyst's folder each keep the newer of their two.
// With an error, it returns the best copy that it has, which may be nil.
func (a *Analyst) Schema(ctx context.Context) (*schema.Published, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*link.Timeout)
	defer cancel()
	held, unread := a.env.Directory.Schema()
	request := &wire.Request{Op: wire.OpSchema}
	if held != nil {
		request.Schema = held.Raw
	}
	var theirs protocol.Signed
	err := a.call(ctx, request, func(reply *wire.Reply) error {
		theirs = reply.Schema
		return nil
	})
	// A release without schemas has only these words to say so.
	if errors.Is(err, protocol.ErrInvalid) && strings.Contains(err.Error(), "does not know the operation") {
		if held == nil {
			return nil, unread
		}
		return held, errors.New("the aggregator's privapprox is too old to hold a schema; upgrade it")
	}
	if err != nil || len(theirs) == 0 {
		return held, errors.Join(err, unread)
	}
	published, err := schema.Open(theirs, a.env.Directory.History().Fleet())
	if err != nil || held != nil && held.Time.After(published.Time) {
		return held, err
	}
	return published, errors.Join(unread, a.env.Directory.AddSchema(theirs))
}
