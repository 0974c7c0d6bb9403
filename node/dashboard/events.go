package dashboard

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"privapprox/protocol"
	"privapprox/roles/analyst"
)

const (
	// maxStreams keeps within the calls that an aggregator allows one analyst.
	maxStreams = 64
	maxLast    = 500
)

// stream sends server-sent events. It has no queue: a browser that stops
// reading holds up its own stream alone, until writeTime ends it.
type stream struct{ w http.ResponseWriter }

// serveStream runs send on a new stream, if there is room for one.
func (a *api) serveStream(w http.ResponseWriter, send func(stream)) {
	select {
	case a.streams <- struct{}{}:
		defer func() { <-a.streams }()
	default:
		refuse(w, http.StatusServiceUnavailable, "too many pages are open; close some")
		return
	}
	w.Header().Set("Content-Type", "text/event-stream")
	if s := (stream{w}); s.write("retry: 2000\n\n") {
		send(s)
	}
}

// write reports whether the browser is still there.
func (s stream) write(format string, args ...any) bool {
	control := http.NewResponseController(s.w)
	_ = control.SetWriteDeadline(time.Now().Add(writeTime))
	_, err := fmt.Fprintf(s.w, format, args...)
	return err == nil && control.Flush() == nil
}

func (a *api) overviewEvents(w http.ResponseWriter, r *http.Request) error {
	a.serveStream(w, func(s stream) {
		ticker := time.NewTicker(overviewEvery)
		defer ticker.Stop()
		for sent := []byte(nil); ; {
			data, err := json.Marshal(a.overview(r.Context()))
			if err != nil || (!bytes.Equal(data, sent) && !s.write("event: overview\ndata: %s\n\n", data)) {
				return
			}
			select {
			case <-ticker.C:
				sent = data
			case <-r.Context().Done():
				return
			}
		}
	})
	return nil
}

func (a *api) windowEvents(w http.ResponseWriter, r *http.Request) error {
	last, err := wholeNumber(r, "last", 0, maxLast)
	if err != nil {
		return err
	}
	if !r.URL.Query().Has("last") {
		last = 1
	}
	from := analyst.WatchOptions{Last: last}
	if resume := r.Header.Get("Last-Event-ID"); resume != "" {
		if from.After, err = time.Parse(time.RFC3339, resume); err != nil {
			return protocol.Invalidf("Last-Event-ID is not the id of a window")
		}
	}
	// A browser gives up for good on an error status, which only a wrong query deserves.
	if _, _, err := a.Analyst.Describe(r.Context(), r.PathValue("id")); errors.Is(err, protocol.ErrInvalid) {
		return err
	}
	a.serveStream(w, func(s stream) {
		for window, err := range a.Analyst.Watch(r.Context(), r.PathValue("id"), from) {
			var data []byte
			if err == nil {
				err = a.annotate(r.Context(), window)
			}
			if err == nil {
				data, err = json.Marshal(window)
			}
			if err != nil || !s.write("event: window\nid: %s\ndata: %s\n\n", window.End.Format(time.RFC3339Nano), data) {
				return
			}
		}
		s.write("event: end\ndata: {}\n\n")
	})
	return nil
}

// wholeNumber reads a parameter of the URL, which is 0 if left out.
func wholeNumber(r *http.Request, name string, least, most int64) (int64, error) {
	if !r.URL.Query().Has(name) {
		return 0, nil
	}
	n, err := strconv.ParseInt(r.URL.Query().Get(name), 10, 64)
	if err != nil || n < least || n > most {
		return 0, protocol.Invalidf("%s must be a whole number from %d to %d", name, least, most)
	}
	return n, nil
}
