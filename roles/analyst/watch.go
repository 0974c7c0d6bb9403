package analyst

import (
	"context"
	"errors"
	"iter"
	"time"

	"privapprox/protocol/estimate"
	"privapprox/protocol/wire"
	"privapprox/roles/internal/link"
)

// WatchOptions says where a watch starts. The zero value starts with the next
// window to be published.
type WatchOptions struct {
	// Last starts with that many of the windows already published.
	Last int64
	// After, if set, starts with the first window that ends after it instead.
	After time.Time
}

// Watch yields a query's windows in order, each once, until the query ends or
// an error is yielded. Once it has reached an aggregator it outlasts a lost
// connection or a restart, and misses no window.
func (a *Analyst) Watch(ctx context.Context, name string, options WatchOptions) iter.Seq2[*estimate.Window, error] {
	return func(yield func(*estimate.Window, error) bool) {
		request := &wire.Request{Op: wire.OpWatch, Name: name, Last: options.Last}
		if !options.After.IsZero() {
			request.After = &options.After
		}
		retry := link.Backoff{Min: 100 * time.Millisecond, Max: 5 * time.Second}
		reached := false // by any call
		for {
			connected := false // by this call
			err := a.call(ctx, request, func(reply *wire.Reply) error {
				reached = true
				connected = true
				retry.Reset()
				if reply.Query != nil {
					// A retry goes by ID and time: the name may pass to a newer query, and Last is relative.
					request.Name = reply.Query.ID.String()
					request.After = reply.After
				}
				if reply.Note != "" {
					a.env.Log.Warn(reply.Note)
				}
				if reply.Window != nil {
					end := reply.Window.End
					request.After = &end
					if !yield(reply.Window, nil) {
						return errEnough
					}
				}
				return nil
			})
			if reached && errors.Is(err, ErrUnreachable) {
				if connected {
					a.env.Log.Warn("lost the aggregator; reconnecting")
				}
				if err = pause(ctx, retry.Next()); err == nil {
					continue
				}
			}
			if err != nil && !errors.Is(err, errEnough) {
				yield(nil, err)
			}
			return
		}
	}
}

// pause is in real time, like a network time-out: no epoch depends on it.
func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err()
}
