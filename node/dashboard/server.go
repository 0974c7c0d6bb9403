// Package dashboard serves an analyst's queries and results to a browser, and
// as JSON and Prometheus gauges. Whoever can use it acts with the analyst's key.
// It is meant for programs outside this module.
package dashboard

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"sync"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/roles/analyst"
)

//go:embed page
var page embed.FS

// Options say what a dashboard shows.
type Options struct {
	Analyst *analyst.Analyst
	// Label marks the page of a fleet that is not real.
	Label string
	// Annotate, if set, fills in each window's truth. Calls may overlap.
	Annotate func(context.Context, *estimate.Window) error
}

// Server is a dashboard on one address.
type Server struct {
	listener net.Listener
	token    string
	http     *http.Server
	stop     context.CancelFunc
	// serving counts the accepting goroutine and the requests under way.
	serving sync.WaitGroup
}

const shortestToken = 16

// Listen binds an address. One that is not on loopback needs a token.
func Listen(address, token string) (*Server, error) {
	host, _, err := net.SplitHostPort(address)
	switch {
	case err != nil:
		return nil, protocol.Invalidf("%q is not HOST:PORT; write it like 127.0.0.1:8080", address)
	case token == "" && !isLoopback(host):
		return nil, protocol.Invalidf("other machines can reach %s, and the dashboard acts with the analyst's key; "+
			"listen on 127.0.0.1, or set PRIVAPPROX_TOKEN to a secret of %d characters or more", address, shortestToken)
	case token != "" && len(token) < shortestToken:
		return nil, protocol.Invalidf("the token is too short; use %d random characters or more", shortestToken)
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w; choose another address for the dashboard", err)
	}
	return &Server{listener: listener, token: token}, nil
}

// URL returns what to open in a browser, the token included.
func (s *Server) URL() string {
	address := *s.listener.Addr().(*net.TCPAddr)
	if address.IP.IsUnspecified() {
		address.IP = net.IPv4(127, 0, 0, 1)
	}
	link := url.URL{Scheme: "http", Host: address.String(), Path: "/"}
	if s.token != "" {
		link.RawQuery = url.Values{"token": {s.token}}.Encode()
	}
	return link.String()
}

// Serve starts serving, until Close. It may be called once.
func (s *Server) Serve(options Options) {
	a := &api{Options: options, streams: make(chan struct{}, maxStreams)}
	files, _ := fs.Sub(page, "page") // the folder is embedded
	routes := http.NewServeMux()
	routes.Handle("GET /", http.FileServerFS(files))
	routes.HandleFunc("GET /metrics", a.metrics)
	for pattern, handler := range map[string]route{
		"GET /api/":                        noRoute,
		"GET /api/v1/overview":             a.getOverview,
		"GET /api/v1/events":               a.overviewEvents,
		"GET /api/v1/queries/{id}":         a.getQuery,
		"GET /api/v1/queries/{id}/events":  a.windowEvents,
		"GET /api/v1/queries/{id}/history": a.history,
		"POST /api/v1/plan":                a.plan,
		"POST /api/v1/queries":             a.submit,
		"POST /api/v1/queries/{id}/stop":   a.stop,
	} {
		routes.Handle(pattern, handler)
	}
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	s.http = &http.Server{
		Handler: s.guard(routes), BaseContext: func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 32 << 10,
		// A connection is new on the accepting goroutine, so it is counted before Close waits.
		ConnState: func(_ net.Conn, state http.ConnState) {
			switch state {
			case http.StateNew:
				s.serving.Add(1)
			case http.StateClosed:
				s.serving.Done()
			}
		},
	}
	s.serving.Go(func() { _ = s.http.Serve(s.listener) }) // it ends with Close
}

// Close stops serving, and waits for the requests under way.
func (s *Server) Close() error {
	err := s.listener.Close()
	if s.http != nil {
		s.stop()
		_ = s.http.Close() // its only error would be the listener's again
		s.serving.Wait()
	}
	if errors.Is(err, net.ErrClosed) {
		return nil
	}
	return err
}
