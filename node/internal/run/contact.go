package run

import (
	"context"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"privapprox/node/internal/folder"
	"privapprox/node/internal/p2p"
	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/client"
	"privapprox/roles/durable"
)

// ContactTimeout bounds one of doctor's calls.
const ContactTimeout = 4 * time.Second

// Contact is the outcome of one catch-up call, made for doctor.
type Contact struct {
	Member  fleet.Member `json:"member"`
	Problem string       `json:"problem,omitempty"`
	Refusal string       `json:"refusal,omitempty"`
	// Skew is how far the peer's clock is ahead.
	Skew     time.Duration `json:"skew_ns"`
	Bulletin wire.Bulletin `json:"bulletin"`
}

// ContactPeers calls each peer that the role would dial, and no other: none
// while a client is paused, and no proxy that its policy leaves out.
func ContactPeers(ctx context.Context, env roles.Env, role folder.Role) []Contact {
	manifest := env.Directory.History().Latest()
	members := manifest.Aggregators
	request := &wire.CatchUp{Manifest: manifest.Version, Probe: true}
	switch role {
	case folder.Aggregator:
		return nil
	case folder.Client:
		policy, policyErr := client.ReadPolicy(env.Dir)
		signed, certificate, err := ReadCertificate(env.Dir, env.Directory.History())
		if err != nil || policyErr != nil || client.Paused(env.Dir) {
			return nil
		}
		// The request has no Instance, so no proxy takes this call for a second client with the same key.
		request.Certificate = signed
		members = slices.DeleteFunc(slices.Clone(manifest.Proxies), func(m fleet.Member) bool {
			return m.Cell != certificate.Cell || !slices.Contains(policy.Proxies, "*") && !slices.Contains(policy.Proxies, m.ID.String())
		})
	}
	contacts := make([]Contact, len(members))
	var calls sync.WaitGroup
	for i, member := range members {
		calls.Go(func() {
			contacts[i].Member = member
			if err := contacts[i].call(ctx, env, request); err != nil {
				contacts[i].Problem = p2p.DialCause(err).Error()
			}
		})
	}
	calls.Wait()
	return contacts
}

func (c *Contact) call(ctx context.Context, env roles.Env, request *wire.CatchUp) error {
	ctx, cancel := context.WithTimeout(ctx, ContactTimeout)
	defer cancel()
	if _, err := env.Host.Network().DialPeer(network.WithForceDirectDial(ctx, "no back-off"), c.Member.ID); err != nil {
		return err
	}
	stream, err := env.Host.NewStream(ctx, c.Member.ID, wire.CatchUpProtocol)
	if err != nil {
		return err
	}
	defer stream.Close()
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	sent := env.Clock.Now()
	if err := wire.Write(stream, request); err != nil {
		return err
	}
	reply, err := wire.Read[wire.CatchUpReply](stream, wire.ReplyLimit)
	if err != nil {
		return err
	}
	// Skew is how far the peer's time lies outside the span of the call.
	c.Skew = max(reply.Now.Sub(env.Clock.Now()), 0) + min(reply.Now.Sub(sent), 0)
	c.Refusal = reply.Refusal
	if reply.Bulletin != nil {
		c.Bulletin = *reply.Bulletin
	}
	return nil
}

// ReadCertificate reads and verifies a client's certificate.
func ReadCertificate(dir string, history *fleet.History) (protocol.Signed, *fleet.Certificate, error) {
	signed, err := durable.ReadSmall(filepath.Join(dir, "certificate"))
	if err != nil {
		return nil, nil, err
	}
	certificate, err := history.OpenCertificate(signed)
	return signed, certificate, err
}
