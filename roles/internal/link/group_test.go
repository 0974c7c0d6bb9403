package link

import (
	"context"
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

const greeting = "/test/greeting"

// greet writes one byte, and holds the stream until the caller closes it.
func greet(_ context.Context, stream network.Stream) error {
	_, err := stream.Write([]byte{1})
	AwaitClose(stream)
	return err
}

// greeted returns a stream that server is serving, or nil if it refused.
func greeted(t *testing.T, caller, server *testNode) network.Stream {
	t.Helper()
	stream, err := Open(t.Context(), caller.Host, server.member, greeting)
	if err != nil {
		return nil
	}
	if _, err := io.ReadFull(Paced{stream}, make([]byte, 1)); err != nil {
		_ = stream.Reset()
		return nil
	}
	return stream
}

func TestStopEndsAndAwaitsEverythingInAGroup(t *testing.T) {
	server, caller := newNode(t, first), newNode(t, second)
	var ended, steps atomic.Int32
	server.group.Go(func(ctx context.Context) { <-ctx.Done(); ended.Add(1) })
	server.group.Defer(func() { ended.Add(1) })
	server.group.Handle(greeting, Quota{Streams: 2}, func(ctx context.Context, stream network.Stream) error {
		defer ended.Add(1)
		return greet(ctx, stream)
	})
	alarm := server.Clock.Alarm()
	server.group.Loop(alarm, func(context.Context) time.Time { steps.Add(1); return start })
	alarm.Wake()
	eventually(t, "the woken loop steps again", func() bool { return steps.Load() == 2 })
	if greeted(t, caller, server) == nil || ended.Load() != 0 {
		t.Fatal("the group is not running")
	}

	server.group.Stop()
	if ended.Load() != 3 {
		t.Errorf("Stop returned after %d of a goroutine, a deferred call and a handler", ended.Load())
	}
	if server.group.Go(func(context.Context) {}) || greeted(t, caller, server) != nil {
		t.Error("a stopped group took more work")
	}
	server.group.Defer(func() { ended.Add(1) })
	if ended.Load() != 4 {
		t.Error("a call deferred after Stop was not made")
	}
}

func TestAQuotaBoundsEachPeersOpenStreams(t *testing.T) {
	server, greedy, other := newNode(t, first), newNode(t, second), newNode(t, third)
	server.group.Handle(greeting, Quota{Streams: 1}, greet)
	held := greeted(t, greedy, server)
	if held == nil || greeted(t, greedy, server) != nil {
		t.Fatal("want the first stream served and the second refused")
	}
	if greeted(t, other, server) == nil {
		t.Error("one peer used up another's quota")
	}
	held.Close()
	eventually(t, "the closed stream's place is free", func() bool { return greeted(t, greedy, server) != nil })
}

func TestAQuotaBoundsTheRateOfStreams(t *testing.T) {
	server, caller := newNode(t, first), newNode(t, second)
	server.group.Handle(greeting, Quota{Streams: 100, PerSecond: 0.5}, greet)
	served := func() (n int) {
		for range 8 {
			if greeted(t, caller, server) != nil {
				n++
			}
		}
		return n
	}
	if n := served(); n != 5 {
		t.Errorf("a burst of %d, want ten seconds' worth, 5", n)
	}
	server.clock.elapsed.Add(int64(4 * time.Second))
	if n := served(); n != 2 {
		t.Errorf("%d after four seconds, want 2", n)
	}
}

func TestBackoffDoublesToItsMaximumWithJitter(t *testing.T) {
	b := Backoff{Min: time.Second, Max: 5 * time.Second}
	seen := map[time.Duration]bool{}
	for range 20 {
		for _, seconds := range []int{1, 2, 4, 5, 5} {
			delay := b.Next()
			if most := time.Duration(seconds) * time.Second; delay < most/2 || delay > most {
				t.Fatalf("got %v, want %v to %v", delay, most/2, most)
			}
			seen[delay] = true
		}
		b.Reset()
	}
	if len(seen) < 50 {
		t.Errorf("only %d of 100 delays differ, so a fleet would retry in step", len(seen))
	}
}

func TestAFailedDialNamesTheAddressInOneLine(t *testing.T) {
	server, caller := newNode(t, first), newNode(t, second)
	server.member.ID = third.id() // the handshake finds another key there
	_, err := Open(t.Context(), caller.Host, server.member, greeting)
	want := "cannot reach " + server.member.Addresses[0]
	if err == nil || !strings.HasPrefix(err.Error(), want) || strings.Contains(err.Error(), "\n") {
		t.Errorf("got %v", err)
	}
}
