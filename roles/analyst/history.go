package analyst

import (
	"context"
	"errors"
	"iter"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/wire"
)

var errEnough = errors.New("the caller has stopped ranging")

// History yields windows over a past range of a query, which may have ended.
// With h.By, there is one for each hour or weekday that the range reaches.
func (a *Analyst) History(ctx context.Context, name string, h wire.History) iter.Seq2[*estimate.Window, error] {
	return a.ExplainedHistory(ctx, name, h, func(string) {})
}

// ExplainedHistory is History, and calls explain with a sentence wherever the
// range was rounded or cut, or has nothing in it.
func (a *Analyst) ExplainedHistory(ctx context.Context, name string, h wire.History,
	explain func(note string)) iter.Seq2[*estimate.Window, error] {
	return func(yield func(*estimate.Window, error) bool) {
		err := a.call(ctx, &wire.Request{Op: wire.OpHistory, Name: name, History: &h}, func(reply *wire.Reply) error {
			if err := checkFolded(&h, reply.Window); err != nil {
				return err
			}
			if reply.Note != "" {
				explain(reply.Note)
			}
			if reply.Window != nil && !yield(reply.Window, nil) {
				return errEnough
			}
			return nil
		})
		if err != nil && !errors.Is(err, errEnough) {
			yield(nil, err)
		}
	}
}

// checkFolded notices an aggregator that knows no By, and so sends one window for the whole range.
func checkFolded(h *wire.History, w *estimate.Window) error {
	if h.By != "" && w != nil && w.Profile == nil {
		return protocol.Invalidf("the aggregator's privapprox is too old for history by hour or weekday; ask the fleet's owner to upgrade it")
	}
	return nil
}
