package p2p

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"privapprox/protocol"
)

func TestParseAddresses(t *testing.T) {
	for text, want := range map[string]string{
		"192.0.2.1:4100":          "[/ip4/192.0.2.1/tcp/4100 /ip4/192.0.2.1/udp/4100/quic-v1]",
		"[::ffff:192.0.2.1]:1":    "[/ip4/192.0.2.1/tcp/1 /ip4/192.0.2.1/udp/1/quic-v1]",
		":4100":                   "[/ip4/0.0.0.0/tcp/4100 /ip4/0.0.0.0/udp/4100/quic-v1]",
		"[2001:db8::1]:1":         "[/ip6/2001:db8::1/tcp/1 /ip6/2001:db8::1/udp/1/quic-v1]",
		"example.org:65535":       "[/dns/example.org/tcp/65535 /dns/example.org/udp/65535/quic-v1]",
		"/ip4/192.0.2.1/tcp/4100": "[/ip4/192.0.2.1/tcp/4100]",
	} {
		if got, err := Parse([]string{text, " " + text + " "}); err != nil || fmt.Sprint(got) != want {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
	for _, text := range []string{
		"", "4100", "example.org", "example.org:0", "example.org:65536", "example.org:http", "http://example.org:80", "2001:db8::1:4100",
		"192.0.2.256:1", "a b:1", "a/tcp/1:2", "/", "/ip4/192.0.2.1", "/ip4/192.0.2.1/tcp/0", "/ip4/192.0.2.1/tcp/1/ws", "/unix/a",
	} {
		if got, err := Parse([]string{text}); !errors.Is(err, protocol.ErrInvalid) {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
}

func TestAnnouncedAddressesCanBeDialled(t *testing.T) {
	for _, listen := range []string{":4100", "0.0.0.0:4100", "[::]:4100"} {
		if _, err := Announced([]string{listen}, nil); !errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), "--announce") {
			t.Errorf("%s: %v", listen, err)
		}
		public := []string{"/dns/example.org/tcp/1"}
		if got, err := Announced([]string{listen}, public); err != nil || !slices.Equal(got, public) {
			t.Errorf("%s: %v, %v", listen, got, err)
		}
	}
	if _, err := Announced(nil, []string{"example.org:1"}); !errors.Is(err, protocol.ErrInvalid) {
		t.Errorf("nothing to listen on: %v", err)
	}
}

func TestLocalLooksUpNames(t *testing.T) {
	if got, err := Local([]string{"/dns4/localhost/udp/4100/quic-v1"}); err != nil || fmt.Sprint(got) != "[/ip4/127.0.0.1/udp/4100/quic-v1]" {
		t.Errorf("got %v, %v", got, err)
	}
}

func FuzzAddress(f *testing.F) {
	for _, seed := range []string{"example.org:4100", "[2001:db8::1]:1", "/ip4/192.0.2.1/udp/1/quic-v1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		announced, err := Announced([]string{text}, nil)
		if err != nil {
			if !errors.Is(err, protocol.ErrInvalid) {
				t.Errorf("%v is not marked as invalid input", err)
			}
			return
		}
		if again, err := Announced(announced, nil); err != nil || !slices.Equal(again, announced) {
			t.Errorf("%q came back as %q, %v", announced, again, err)
		}
	})
}
