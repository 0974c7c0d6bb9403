package p2p

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"privapprox/protocol"
)

var (
	hostName = regexp.MustCompile(`^(?i)([a-z0-9_]([a-z0-9_-]*[a-z0-9])?\.)*[a-z]([a-z0-9_-]*[a-z0-9])?\.?$`)
	// supported matches the multiaddrs that the host has a transport for.
	supported = regexp.MustCompile(`^/(ip4|ip6|dns|dns4|dns6)/[^/]+/(tcp/[1-9]\d*|udp/[1-9]\d*/quic-v1)$`)
)

// Parse reads addresses as a user writes them. HOST:PORT stands for TCP and
// QUIC on that port, and a multiaddr for itself.
func Parse(texts []string) ([]multiaddr.Multiaddr, error) {
	var addresses []multiaddr.Multiaddr
	for _, text := range texts {
		forms, err := expand(strings.TrimSpace(text))
		if err != nil {
			return nil, err
		}
		for _, form := range forms {
			address, err := multiaddr.NewMultiaddr(form)
			if err != nil || !supported.MatchString(address.String()) {
				return nil, protocol.Invalidf("%q is not a TCP or QUIC address; "+
					"write HOST:PORT, /ip4/192.0.2.1/tcp/4100 or /dns/example.org/udp/4100/quic-v1", text)
			}
			if !slices.ContainsFunc(addresses, address.Equal) {
				addresses = append(addresses, address)
			}
		}
	}
	return addresses, nil
}

func expand(text string) ([]string, error) {
	if strings.HasPrefix(text, "/") {
		return []string{text}, nil
	}
	host, port, err := net.SplitHostPort(text)
	if err != nil || strings.Contains(text, "://") {
		return nil, protocol.Invalidf("%q is not HOST:PORT; write it like example.org:4100, 192.0.2.1:4100 or [2001:db8::1]:4100", text)
	}
	if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 {
		return nil, protocol.Invalidf("%q has no usable port; other nodes must know it in advance, so choose one from 1 to 65535", text)
	}
	if host == "" {
		host = "0.0.0.0"
	}
	prefix := "/dns/" + host
	if ip, err := netip.ParseAddr(host); err == nil && ip.Unmap().Is4() {
		prefix = "/ip4/" + ip.Unmap().String()
	} else if err == nil {
		prefix = "/ip6/" + host
	} else if !hostName.MatchString(host) {
		return nil, protocol.Invalidf("%q is neither an IP address nor a host name", host)
	}
	return []string{prefix + "/tcp/" + port, prefix + "/udp/" + port + "/quic-v1"}, nil
}

// Announced returns the addresses that other nodes should dial: announce, or
// if there is none, listen.
func Announced(listen, announce []string) ([]string, error) {
	if len(listen) == 0 {
		return nil, protocol.Invalidf("this node needs an address to listen on; give --listen HOST:PORT")
	}
	addresses, err := Parse(listen)
	if err == nil && len(announce) > 0 {
		addresses, err = Parse(announce)
	}
	if err != nil {
		return nil, err
	}
	var texts []string
	for _, address := range addresses {
		if manet.IsIPUnspecified(address) {
			return nil, protocol.Invalidf("%s means every interface of this machine, so other machines cannot dial it; "+
				"listen on it, and give --announce HOST:PORT with the name or address by which they reach this one", address[0].Value())
		}
		texts = append(texts, address.String())
	}
	return texts, nil
}

// Local returns the addresses to listen on, with host names looked up.
func Local(listen []string) ([]multiaddr.Multiaddr, error) {
	addresses, err := Parse(listen)
	if err != nil {
		return nil, err
	}
	for i, address := range addresses {
		family, named := strings.CutPrefix(address[0].Protocol().Name, "dns")
		if !named {
			continue
		}
		ip, err := net.ResolveIPAddr("ip"+family, address[0].Value())
		if err != nil {
			return nil, fmt.Errorf("cannot listen on %s: %w; listen on 0.0.0.0, and announce the name", address[0].Value(), err)
		}
		resolved, err := manet.FromIP(ip.IP)
		if err != nil {
			return nil, err
		}
		addresses[i] = resolved.Encapsulate(address[1:])
	}
	return addresses, nil
}

// explainListen goes by the text, since libp2p does not wrap the cause.
func explainListen(err error) error {
	for cause, advice := range map[syscall.Errno]string{
		syscall.EADDRINUSE: "stop the program that has the port, or change listen in config.toml",
		syscall.EADDRNOTAVAIL: "this machine does not have that address; " +
			"behind a NAT, set listen in config.toml to 0.0.0.0 and keep the public address as the one announced",
		syscall.EACCES: "ports under 1024 need privileges; use a higher one",
	} {
		if strings.Contains(err.Error(), cause.Error()) {
			return fmt.Errorf("%w; %s", cause, advice)
		}
	}
	return err
}
