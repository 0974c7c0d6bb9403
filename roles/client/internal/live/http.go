package live

import (
	"cmp"
	"compress/gzip"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"privapprox/protocol"
)

const (
	maxRequest = 4 << 20 // bytes of body, as sent and again after gzip
	// maxRequests are read at once, which bounds memory. Others wait.
	maxRequests    = 4
	requestTimeout = 30 * time.Second
)

// precisions has the names of InfluxDB 1 and 2.
var precisions = map[string]time.Duration{
	"": 0, "n": 1, "ns": 1, "u": time.Microsecond, "us": time.Microsecond, "ms": time.Millisecond, "s": time.Second,
	"m": time.Minute, "h": time.Hour,
}

// endpoint is the HTTP source. It only takes readings, and shows none.
type endpoint struct {
	*source
	config HTTP // with Token filled in
	turns  chan struct{}
}

// serve returns once the listener is closed and every connection has ended.
func (e *endpoint) serve(listener net.Listener) {
	var connections sync.WaitGroup
	server := &http.Server{
		Handler: e, ReadHeaderTimeout: 10 * time.Second, ReadTimeout: requestTimeout, WriteTimeout: 2 * requestTimeout,
		IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 16 << 10,
		ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError), // it would name senders
		ConnState: func(_ net.Conn, state http.ConnState) {
			switch state {
			case http.StateNew:
				connections.Add(1)
			case http.StateClosed:
				connections.Done()
			}
		},
	}
	if err := server.Serve(listener); !errors.Is(err, net.ErrClosed) {
		e.setProblem(err)
	}
	// A request that is committed should get its reply, or it will be sent again.
	grace, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	_ = server.Shutdown(grace)
	_ = server.Close()
	connections.Wait()
}

func (e *endpoint) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	code, err := e.route(w, r)
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	if err != nil {
		e.refuse(err)
		// InfluxDB 1's clients read the first key, and InfluxDB 2's the others.
		_ = json.NewEncoder(w).Encode(map[string]string{"error": err.Error(), "code": http.StatusText(code), "message": err.Error()})
	} else if code == http.StatusOK {
		_, _ = io.WriteString(w, `{"results":[{"statement_id":0}]}`+"\n")
	}
}

func (e *endpoint) route(w http.ResponseWriter, r *http.Request) (int, error) {
	r.Body = http.MaxBytesReader(w, r.Body, maxRequest)
	switch path := r.URL.Path; {
	case len(r.Header.Values("Origin")) > 0:
		return http.StatusForbidden, errors.New("requests from web pages are refused; send no Origin header")
	case !e.knownHost(r.Host):
		return http.StatusForbidden, errors.New("the Host header names another machine; " +
			"use this one's address, or add the name to hosts in [client.http]")
	case path == "/ping":
		return http.StatusNoContent, nil
	case !e.authorized(r):
		w.Header().Set("WWW-Authenticate", "Bearer")
		return http.StatusUnauthorized, errors.New(`the token is missing or wrong; send "Authorization: Bearer TOKEN"`)
	case path == "/query":
		if !strings.HasPrefix(strings.ToUpper(r.FormValue("q")), "CREATE DATABASE ") {
			return http.StatusBadRequest, errors.New("this endpoint answers no queries; POST readings to /write")
		}
		return http.StatusOK, nil
	case !slices.Contains([]string{"/", "/write", "/api/v2/write", "/telegraf"}, path):
		return http.StatusNotFound, errors.New("no such path; POST readings to /write")
	case r.Method != http.MethodPost && r.Method != http.MethodPut:
		w.Header().Set("Allow", "POST, PUT")
		return http.StatusMethodNotAllowed, errors.New("readings cannot be read here; POST them to /write")
	}
	e.turns <- struct{}{}
	defer func() { <-e.turns }()
	return e.write(w, r)
}

// knownHost keeps out a web page whose own DNS name has been pointed at this machine.
func (e *endpoint) knownHost(header string) bool {
	host, _, err := net.SplitHostPort(header)
	if err != nil {
		host = strings.Trim(header, "[]")
	}
	own, _, _ := net.SplitHostPort(e.config.listen())
	same := func(name string) bool { return name != "" && strings.EqualFold(name, host) }
	return loopback(host) || same(own) || slices.ContainsFunc(e.config.Hosts, same) || (!loopback(own) && net.ParseIP(host) != nil)
}

func (e *endpoint) authorized(r *http.Request) bool {
	_, given, basic := r.BasicAuth()
	if !basic {
		_, given, _ = strings.Cut(r.Header.Get("Authorization"), " ") // after Bearer or Token
	}
	got, want := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(e.config.Token))
	return e.config.Token == "" || subtle.ConstantTimeCompare(got[:], want[:]) == 1
}

// write goes by the body and not by its Content-Type, which curl -d gets wrong.
func (e *endpoint) write(w http.ResponseWriter, r *http.Request) (int, error) {
	unit, ok := precisions[r.URL.Query().Get("precision")]
	if !ok {
		return http.StatusBadRequest, errors.New("precision must be ns, us, ms, s, m or h")
	}
	body, code, err := readBody(w, r)
	if err != nil {
		return code, err
	}
	rows, err := e.mapper.rows(body, envelope{arrived: e.env.Clock.Now(), unit: unit})
	if err != nil {
		return http.StatusBadRequest, err
	}
	if err := e.add(rows, false); errors.Is(err, protocol.ErrInvalid) {
		return http.StatusBadRequest, err
	} else if err != nil {
		e.setProblem(fmt.Errorf("cannot store readings: %w", err))
		return http.StatusServiceUnavailable, errors.New("the readings cannot be stored now; send them again later")
	}
	e.setProblem(nil)
	return http.StatusNoContent, nil
}

func readBody(w http.ResponseWriter, r *http.Request) (body []byte, code int, err error) {
	in := r.Body
	switch encoding := strings.ToLower(cmp.Or(r.Header.Get("Content-Encoding"), "identity")); {
	case r.ContentLength > maxRequest:
		err = &http.MaxBytesError{}
	case encoding == "gzip":
		in, err = gzip.NewReader(in)
	case encoding != "identity":
		return nil, http.StatusUnsupportedMediaType, errors.New("the Content-Encoding must be gzip, or absent")
	}
	if err == nil {
		body, err = io.ReadAll(http.MaxBytesReader(w, in, maxRequest))
	}
	var network net.Error
	switch {
	case errors.As(err, new(*http.MaxBytesError)):
		return nil, http.StatusRequestEntityTooLarge, fmt.Errorf("the request is larger than %d bytes, "+
			"which is the limit; send smaller batches", maxRequest)
	case errors.As(err, &network) && network.Timeout():
		return nil, http.StatusRequestTimeout, fmt.Errorf("the request took longer than %s; send smaller batches", requestTimeout)
	case err != nil:
		return nil, http.StatusBadRequest, errors.New("the body is cut short, or is not the gzip that its header says; send it again")
	}
	return body, 0, nil
}
