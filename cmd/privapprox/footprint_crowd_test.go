package main

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/binary"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"

	"privapprox/node"
	"privapprox/protocol/fleet"
	"privapprox/protocol/wire"
	"privapprox/roles"
)

// BenchmarkProxyHolds5000Clients measures a proxy's process, on Linux.
func BenchmarkProxyHolds5000Clients(b *testing.B) {
	const idlePeriod = 2 * keepAlivePeriod
	const clients, diallers, serverAddress = 5000, 8, "127.0.0.1"
	s := site{b: b, dir: b.TempDir()}
	port := 32700 + os.Getpid()%16*4 // above those of freePort
	proxy := s.serve(func() string { port++; return fmt.Sprint(serverAddress, ":", port-1) })
	c := newCrowd(s)
	empty := residentBytes(s, proxy)

	hosts, failures := make([]host.Host, clients), make([]error, diallers)
	b.Cleanup(func() {
		for _, h := range hosts {
			if h != nil {
				_ = h.Close()
			}
		}
	})
	var dialling sync.WaitGroup
	for d := range diallers {
		dialling.Go(func() {
			for slot := d; slot < clients && failures[d] == nil; slot += diallers {
				hosts[slot], failures[d] = c.connect(slot)
			}
		})
	}
	dialling.Wait()
	s.must(errors.Join(failures...))
	s.submit("q", 30*time.Minute)
	s.await("gossip to reach every client", func() bool { return c.offered.Load() == clients })
	time.Sleep(2 * time.Second) // until the proxy has stopped offering

	before := cpuSeconds(s, proxy)
	time.Sleep(idlePeriod)
	idle, full := cpuSeconds(s, proxy)-before, residentBytes(s, proxy)
	status, err := node.ReadStatus(b.Context(), s.dir+"/proxy1")
	s.must(err)
	if status.Proxy.Clients != clients {
		b.Fatalf("the proxy holds %d clients, not %d", status.Proxy.Clients, clients)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(empty/1e6, "MB-empty")
	b.ReportMetric(full/1e6, "MB-full")
	b.ReportMetric((full-empty)/clients/1e3, "kB/client")
	b.ReportMetric(100*idle/idlePeriod.Seconds(), "%core-idle")
	b.ReportMetric(1e3*before/clients, "cpu-ms/connect")
}

// crowd makes clients that open a real one's streams, but have no database,
// ledger or gossip router.
type crowd struct {
	site
	history  *fleet.History
	proxy    peer.AddrInfo
	fleetKey crypto.PrivKey
	model    fleet.Certificate
	offered  atomic.Int64 // clients to which gossip has offered a bulletin
}

func newCrowd(s site) *crowd {
	c := &crowd{site: s}
	directory, err := roles.OpenDirectory(s.dir + "/client")
	s.must(err)
	c.history = directory.History()
	for _, member := range c.history.ProxiesSince(time.Time{}) {
		if member.Operator == "op1" {
			c.proxy = member.AddrInfo()
		}
	}
	model, err := c.history.OpenCertificate(s.run("cat client/certificate"))
	s.must(err)
	c.model = *model
	block, _ := pem.Decode(s.run("cat aggregator/fleet.key"))
	key, err := x509.ParsePKCS8PrivateKey(block.Bytes)
	s.must(err)
	c.fleetKey, err = crypto.UnmarshalEd25519PrivateKey(key.(ed25519.PrivateKey))
	s.must(err)
	return c
}

func (c *crowd) connect(slot int) (host.Host, error) {
	muxer := *yamux.DefaultTransport
	muxer.KeepAliveInterval, muxer.MeasureRTTInterval = time.Minute, time.Hour // as a node pings
	h, err := libp2p.New(libp2p.NoListenAddrs, libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()),
		libp2p.Security(noise.ID, noise.New), libp2p.Muxer(yamux.ID, &muxer),
		libp2p.ResourceManager(&network.NullResourceManager{}), libp2p.ConnectionManager(connmgr.NullConnMgr{}),
		libp2p.DisableRelay(), libp2p.DisableMetrics(), libp2p.DisableIdentifyAddressDiscovery(), libp2p.Ping(false))
	if err != nil {
		return nil, err
	}
	h.SetStreamHandler(pubsub.GossipSubID_v12, c.hear)
	if err := h.Connect(c.b.Context(), c.proxy); err != nil {
		return h, err
	}
	return h, c.openStreams(h, slot)
}

func (c *crowd) openStreams(h host.Host, slot int) error {
	ctx, certificate := c.b.Context(), c.model
	certificate.Client, certificate.FirstSlot = h.ID(), uint64(slot)
	signed, err := fleet.SignCertificate(c.fleetKey, &certificate)
	if err != nil {
		return err
	}
	catchUp, err := h.NewStream(ctx, c.proxy.ID, wire.CatchUpProtocol)
	if err != nil {
		return err
	}
	defer catchUp.Close()
	if err := wire.Write(catchUp, &wire.CatchUp{Certificate: signed, Instance: rand.Text(), Manifest: c.history.Latest().Version}); err != nil {
		return err
	}
	if _, err := wire.Read[wire.CatchUpReply](catchUp, wire.ReplyLimit); err != nil {
		return err
	}
	gossip, err := h.NewStream(ctx, c.proxy.ID, pubsub.GossipSubID_v12)
	if err != nil {
		return err
	}
	// In protobuf: RPC{subscriptions: {subscribe: true, topicid: topic}}.
	subscribe := prefixed([]byte{0x0a}, prefixed([]byte{0x08, 1, 0x12}, []byte(wire.Topic(c.history.Fleet()))))
	if _, err := gossip.Write(prefixed(nil, subscribe)); err != nil {
		return err
	}
	shares, err := h.NewStream(ctx, c.proxy.ID, wire.SharesProtocol)
	if err != nil {
		return err
	}
	return wire.WriteFrame(shares, signed)
}

func prefixed(dst, payload []byte) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(payload))), payload...)
}

// hear counts the first offer, which shows by the aggregator's ID in a message's ID.
func (c *crowd) hear(stream network.Stream) {
	aggregator := []byte(c.history.Latest().Aggregators[0].ID)
	var heard []byte
	for buffer := make([]byte, 256); !bytes.Contains(heard, aggregator); {
		n, err := stream.Read(buffer)
		if err != nil {
			return
		}
		heard = append(heard, buffer[:n]...)
	}
	c.offered.Add(1)
	_, _ = io.Copy(io.Discard, stream)
}

func residentBytes(s site, process *os.Process) float64 {
	return s.number(strings.Fields(string(s.run("cat /proc/%d/statm", process.Pid)))[1]) * float64(os.Getpagesize())
}

// cpuSeconds adds user and system time, which Linux gives in hundredths of a second.
func cpuSeconds(s site, process *os.Process) float64 {
	fields := strings.Fields(string(s.run("cat /proc/%d/stat", process.Pid)))
	return (s.number(fields[13]) + s.number(fields[14])) / 100
}
