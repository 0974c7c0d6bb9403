// Package control lets commands ask a running node, through a Unix socket in
// its state folder that only the folder's owner can open.
//
// A request is one line. Its reply is one JSON object.
package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"privapprox/protocol"
)

const (
	socketFile = "control.sock"
	version    = 1
	timeout    = 20 * time.Second
	// longestPath is what every Unix takes as a socket's address.
	longestPath = 103
)

// ErrStopped means that no node runs from the folder.
var ErrStopped = errors.New("the node is not running")

type reply struct {
	Version int             `json:"version"`
	Error   string          `json:"error,omitempty"`
	Result  json.RawMessage `json:"result,omitempty"`
}

// Handler answers one kind of request with JSON.
type Handler func(context.Context) ([]byte, error)

// Returning makes a Handler of a function.
func Returning[Result any](f func(context.Context) (Result, error)) Handler {
	return func(ctx context.Context) ([]byte, error) {
		result, err := f(ctx)
		if err != nil {
			return nil, err
		}
		return json.Marshal(result)
	}
}

// Serve answers requests until stop. The caller must hold the folder's lock,
// since a socket that is there already is taken to be left by a crash.
func Serve(dir string, handlers map[string]Handler) (stop func() error, err error) {
	path := filepath.Join(dir, socketFile)
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	listener, err := atSocket(dir, func(address *net.UnixAddr) (*net.UnixListener, error) { return net.ListenUnix("unix", address) })
	if err != nil {
		return nil, err
	}
	listener.SetUnlinkOnClose(false) // its address may no longer name it
	if err := os.Chmod(path, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for ctx.Err() == nil {
			if conn, err := listener.Accept(); err == nil {
				running.Go(func() { answer(ctx, conn, handlers) })
				continue
			}
			select { // out of descriptors, or stopping
			case <-ctx.Done():
			case <-time.After(100 * time.Millisecond):
			}
		}
	})
	return func() error {
		cancel()
		err := listener.Close()
		running.Wait()
		_ = os.Remove(path) // the next start removes it otherwise
		return err
	}, nil
}

func answer(ctx context.Context, conn net.Conn, handlers map[string]Handler) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	request, err := bufio.NewReader(io.LimitReader(conn, 64)).ReadString('\n')
	if err != nil {
		return
	}
	r := reply{Version: version}
	if handler, ok := handlers[strings.TrimSpace(request)]; !ok {
		r.Error = "the running node is older than this command; restart it"
	} else if r.Result, err = handler(ctx); err != nil {
		r.Error = err.Error()
	}
	_ = json.NewEncoder(conn).Encode(r)
}

// Ask makes one request of the node that runs from a folder.
func Ask[Result any](ctx context.Context, dir, request string) (result Result, err error) {
	conn, err := atSocket(dir, func(address *net.UnixAddr) (*net.UnixConn, error) { return net.DialUnix("unix", nil, address) })
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED) {
		return result, ErrStopped
	} else if err != nil {
		return result, fmt.Errorf("cannot ask the node in %s: %w; run this as the user who runs the node", dir, err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	_ = conn.SetDeadline(time.Now().Add(timeout))
	var r reply
	if _, err = fmt.Fprintln(conn, request); err == nil {
		err = json.NewDecoder(conn).Decode(&r)
	}
	switch {
	case ctx.Err() != nil:
		return result, ctx.Err()
	case err != nil:
		return result, fmt.Errorf("the node in %s does not answer: %w; see its log, or restart it", dir, err)
	case r.Error != "":
		return result, errors.New(r.Error)
	}
	if err := protocol.CheckVersion("the running node's reply", r.Version, version); err != nil {
		return result, err
	}
	err = json.Unmarshal(r.Result, &result)
	return result, err
}

// atSocket opens a folder's socket. Where the path is too long for an address,
// it goes through a descriptor of the folder, which Linux allows.
func atSocket[Socket any](dir string, open func(*net.UnixAddr) (*Socket, error)) (*Socket, error) {
	path, err := filepath.Abs(filepath.Join(dir, socketFile))
	if err != nil {
		return nil, err
	}
	if len(path) > longestPath {
		folder, err := os.Open(dir)
		if err != nil {
			return nil, err
		}
		defer folder.Close()
		path = fmt.Sprintf("/proc/self/fd/%d/%s", folder.Fd(), socketFile)
	}
	return open(&net.UnixAddr{Net: "unix", Name: path})
}
