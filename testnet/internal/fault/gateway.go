package fault

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/share"
	"privapprox/protocol/wire"
	"privapprox/testnet/internal/rig"
)

// Gateway sends shares of its own making with a real client's host and certificate.
type Gateway struct {
	member *rig.Member
	host   host.Host
}

// Seize takes over a client that has not started. Its role gets a policy that
// refuses every query, and so only keeps its connections and certificate.
func Seize(member *rig.Member) (*Gateway, error) {
	g := &Gateway{member: member}
	member.Options.WrapHost = func(h host.Host) host.Host { g.host = h; return h }
	policy := rig.OpenPolicy()
	policy.MaxEpsilonPerAnswer = 1e-6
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
	certificate, err := os.ReadFile(filepath.Join(g.member.Dir, "certificate"))
	if err != nil {
		return err
	}
	for proxy, list := range offers {
		if err := g.sendTo(ctx, proxy, certificate, header, list, verdicts); err != nil {
			return fmt.Errorf("a misbehaving gateway could not send to proxy %s: %w", proxy, err)
		}
	}
	return nil
}

func (g *Gateway) sendTo(ctx context.Context, proxy peer.ID, certificate []byte, header share.Header,
	offers []Offer, verdicts Verdicts) error {
	// Forcing the dial skips the back-off from when the proxy was restarting.
	stream, err := g.host.NewStream(network.WithForceDirectDial(ctx, "testnet"), proxy, wire.SharesProtocol)
	if err != nil {
		return err
	}
	defer stream.Close()
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	if err := wire.WriteFrame(stream, certificate); err != nil {
		return err
	}
	for len(offers) > 0 {
		batch := wire.Batch{Header: header, ShareSize: len(offers[0].Share)}
		for ; len(offers) > 0 && !batch.Full(); offers = offers[1:] {
			batch.Add(offers[0].Slot, offers[0].ID, offers[0].Share)
		}
		if _, err := stream.Write(batch.AppendFrame(nil)); err != nil {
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
