package aggregator

import (
	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
)

// history sends one window for each step of a range of closed epochs.
func (a *Aggregator) history(l *liveQuery, h *wire.History, send func(*wire.Reply) error) error {
	state := a.snapshot(l)
	q := state.entry.Query
	if h.Step < 0 || h.Step%q.Every != 0 {
		return protocol.Invalidf("step %q is not a multiple of the query's every, %q", h.Step, q.Every)
	}
	from, until := state.entry.Latest().First, state.next
	if !h.From.IsZero() {
		from = max(from, q.EpochAt(h.From))
	}
	if !h.To.IsZero() {
		until = min(until, q.EpochAt(h.To))
	}
	step := query.Epoch(h.Step / q.Every)
	if step == 0 {
		step = until - from
	}
	windows := slider{store: a.store, query: q}
	for ; from < until; from += step {
		window, err := windows.window(from, min(from+step, until))
		if err != nil {
			return err
		}
		if err := send(&wire.Reply{Window: window}); err != nil {
			return err
		}
	}
	return nil
}
