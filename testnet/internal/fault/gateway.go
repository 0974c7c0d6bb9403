package fault

import (
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"privapprox/protocol/share"
	"privapprox/protocol/wire"
	"privapprox/roles/client"
	"privapprox/testnet/internal/rig"
)

// Gateway sends shares of its own making with a real client's host and certificate.
type Gateway struct {
	member *rig.Member
	host   host.Host
	plans  map[share.Header][sha256.Size]byte // digests, by query and revision
}

// Seize takes over a client that has not started. Its role gets a policy that
// refuses every query, and so only keeps its connections and certificate.
func Seize(member *rig.Member) (*Gateway, error) {
	g := &Gateway{member: member, plans: make(map[share.Header][sha256.Size]byte)}
	member.Options.WrapHost = func(h host.Host) host.Host { g.host = h; return h }
	policy, err := client.ReadPolicy(member.Dir)
	if err != nil {
		return nil, err
	}
	policy.MaxEpsilonPerAnswer = 1e-6
	policy.MaxSummedEpsilonPerDay = 1e-6
	return g, policy.Write(member.Dir)
}

// Offer is one share, for one slot.
type Offer struct {
	Slot      uint32
	ID, Share []byte
}

// Offers holds what is to be sent to each proxy, in order. All are of one size.
type Offers map[peer.ID][]Offer

// Add routes the shares of an answer, laid out as by share.Split, one to each proxy.
func (o Offers) Add(slot uint32, split []byte, route []peer.ID) {
	size := (len(split) - share.IDSize) / len(route)
	for i, proxy := range route {
		o[proxy] = append(o[proxy], Offer{slot, split[:share.IDSize], split[share.IDSize+i*size:][:size]})
	}
}

// Verdicts counts shares by the proxies' replies.
type Verdicts map[wire.Verdict]int64

// Send makes the offers, and adds the replies to verdicts.
func (g *Gateway) Send(ctx context.Context, header share.Header, offers Offers, verdicts Verdicts) error {
	frame := func(batch wire.Batch) []byte { return batch.AppendFrame(nil) }
	return g.send(ctx, carrier{wire.SharesProtocol, header, frame}, offers, verdicts)
}

// carrier is how batches of one kind of query travel.
type carrier struct {
	protocol protocol.ID
	header   share.Header
	frame    func(wire.Batch) []byte
}

func (g *Gateway) certificate() ([]byte, error) {
	return os.ReadFile(filepath.Join(g.member.Dir, "certificate"))
}

func (g *Gateway) send(ctx context.Context, by carrier, offers Offers, verdicts Verdicts) error {
	certificate, err := g.certificate()
	if err != nil {
		return err
	}
	for proxy, list := range offers {
		if err := g.sendTo(ctx, proxy, certificate, by, list, verdicts); err != nil {
			return fmt.Errorf("a misbehaving gateway could not send to proxy %s: %w", proxy, err)
		}
	}
	return nil
}

// open returns a stream that ends with ctx, and the function that closes it.
func (g *Gateway) open(ctx context.Context, proxy peer.ID, id protocol.ID) (network.Stream, func(), error) {
	// Forcing the dial skips the back-off from when the proxy was restarting.
	stream, err := g.host.NewStream(network.WithForceDirectDial(ctx, "testnet"), proxy, id)
	if err != nil {
		return nil, nil, err
	}
	forget := context.AfterFunc(ctx, func() { _ = stream.Reset() })
	return stream, func() { forget(); _ = stream.Close() }, nil
}

func (g *Gateway) sendTo(ctx context.Context, proxy peer.ID, certificate []byte, by carrier, offers []Offer, verdicts Verdicts) error {
	stream, closeStream, err := g.open(ctx, proxy, by.protocol)
	if err != nil {
		return err
	}
	defer closeStream()
	if err := wire.WriteFrame(stream, certificate); err != nil {
		return err
	}
	for len(offers) > 0 {
		batch := wire.Batch{Header: by.header, ShareSize: len(offers[0].Share)}
		for ; len(offers) > 0 && !batch.Full(); offers = offers[1:] {
			batch.Add(offers[0].Slot, offers[0].ID, offers[0].Share)
		}
		if _, err := stream.Write(by.frame(batch)); err != nil {
			return err
		}
		frame, err := wire.ReadFrame(stream, wire.BatchLimit, nil)
		if err != nil {
			return err
		}
		ack, err := wire.ParseAck(frame, batch.Len())
		if err != nil {
			return err
		}
		for i := range batch.Len() {
			verdicts[ack.Verdict(i)]++
		}
	}
	return nil
}
