package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"privapprox/node"
	"privapprox/protocol/summed"
	"privapprox/protocol/wire"
	"privapprox/roles"
)

// These make the test binary a node, and name the step at which it dies.
const folderVariable, stepVariable = "TEST_RUNS_NODE", "TEST_DIES_AT"

// mortal is a node that kills itself at a step: "in FUNCTION" when that uses
// the clock or a stream, "writing PROTOCOL" before a write, "read PROTOCOL" when bytes
// have come that the role has yet to see, or "at PATTERN" once such a file is in
// its folder. Its clock is a file that the test sets.
type mortal struct {
	step    string
	started time.Time
	// sentHalf serves the step "after a half", when the aggregator's reply to one has come.
	sentHalf atomic.Bool
}

// becameNode runs a node until it is killed, if this process was started for that.
func becameNode(t *testing.T) bool {
	folder := os.Getenv(folderVariable)
	if folder == "" {
		return false
	}
	m := &mortal{step: os.Getenv(stepVariable), started: readClock()}
	if pattern, ok := strings.CutPrefix(m.step, "at "); ok {
		go func() {
			for range time.Tick(time.Millisecond) {
				found, _ := filepath.Glob(filepath.Join(folder, pattern))
				m.dieIf(len(found) > 0)
			}
		}()
	}
	_, err := node.Start(folder, node.Options{Clock: m, WrapHost: func(h host.Host) host.Host { return mortalHost{h, m} }})
	succeed(t, err)
	fmt.Println("the node is up")
	time.Sleep(10 * patience) // so that it cannot outlive its test for ever
	return true
}

func (m *mortal) dieIf(reached bool) {
	if reached {
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
		select {}
	}
}

func calledFrom(function string) bool { return bytes.Contains(debug.Stack(), []byte(function+"(")) }

func readClock() time.Time {
	text, err := os.Readlink("clock")
	if err != nil {
		panic(err)
	}
	now, err := time.Parse(time.RFC3339Nano, text)
	if err != nil {
		panic(err)
	}
	return now
}

func (m *mortal) dieInFunction() {
	function, ok := strings.CutPrefix(m.step, "in ")
	m.dieIf(ok && calledFrom(function))
}

func (m *mortal) Now() time.Time {
	m.dieInFunction()
	return readClock()
}

func (m *mortal) Running() time.Duration { return readClock().Sub(m.started) }
func (m *mortal) Alarm() roles.Alarm     { return fileAlarm{make(chan struct{}, 1), m} }

type fileAlarm struct {
	woken chan struct{}
	node  *mortal
}

func (a fileAlarm) Wait(ctx context.Context, until time.Time) error {
	if calledFrom("(*Client).answer") {
		a.node.dieIf(a.node.step == "after the SQL")
		fmt.Println("SQL done at", readClock().Format(time.RFC3339Nano))
	}
	for ctx.Err() == nil && readClock().Before(until) {
		select {
		case <-a.woken:
			return nil
		case <-time.After(50 * time.Millisecond):
		}
	}
	return ctx.Err()
}

func (a fileAlarm) Wake() {
	select {
	case a.woken <- struct{}{}:
	default:
	}
}

func (fileAlarm) Stop() {}

type mortalHost struct {
	host.Host
	node *mortal
}

func (h mortalHost) NewStream(ctx context.Context, to peer.ID, ids ...protocol.ID) (network.Stream, error) {
	stream, err := h.Host.NewStream(ctx, to, ids...)
	if err != nil {
		return nil, err
	}
	return mortalStream{stream, h.node}, nil
}

func (h mortalHost) SetStreamHandler(id protocol.ID, handle network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(stream network.Stream) { handle(mortalStream{stream, h.node}) })
}

type mortalStream struct {
	network.Stream
	node *mortal
}

func (s mortalStream) Read(p []byte) (int, error) {
	n, err := s.Stream.Read(p)
	s.node.dieInFunction()
	s.node.dieIf(s.node.step == "after a half" && s.node.sentHalf.Load() && s.Protocol() == wire.RunsProtocol)
	s.node.dieIf(n > 0 && s.node.step == "read "+string(s.Protocol()))
	return n, err
}

// Write prints each share that a client sends, and each half that a proxy does, before it can leave.
func (s mortalStream) Write(p []byte) (int, error) {
	s.node.dieInFunction()
	if calledFrom("(*summing).Deliver") && calledFrom("io.copyBuffer") {
		s.node.sentHalf.Store(true)
		fmt.Printf("half %x %x\n", p[:summed.IDSize], sha256.Sum256(p))
	}
	s.node.dieIf(s.node.step == "writing "+string(s.Protocol()))
	if s.Protocol() == wire.SharesProtocol && s.Stat().Direction == network.DirOutbound {
		// The certificate that opens the stream is no batch.
		frame, _ := wire.ReadFrame(bytes.NewReader(p), wire.BatchLimit, nil)
		if batch, err := wire.ParseBatch(frame); err == nil && !bytes.Contains(frame, []byte(`"first_slot"`)) {
			for i := range batch.Len() {
				slot, id, _ := batch.Entry(i)
				fmt.Printf("sent %d/%d %x\n", batch.Epoch, slot, id)
			}
		}
	}
	return s.Stream.Write(p)
}
