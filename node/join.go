package node

import (
	"cmp"
	"crypto/ed25519"
	"errors"
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/node/internal/folder"
	"privapprox/node/internal/p2p"
	"privapprox/node/internal/token"
	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/roles"
	"privapprox/roles/client"
	"privapprox/roles/durable"
)

// JoinOptions complete an invite.
type JoinOptions struct {
	// Operator names who runs a proxy. For an analyst or an aggregator it is optional.
	Operator string
	// Listen and Announce are a proxy's or an aggregator's, as in InitOptions.
	Listen, Announce []string
	// Database is a client's SQLite file of readings. The default is
	// readings.db in its state folder.
	Database string
	// NATS is the URL of the cluster that an aggregator shares with the others.
	NATS string
	// AllowSummed is a client's consent to summed queries, through the proxies that
	// the invite lists for its cell. The owner should check their IDs with their operators.
	AllowSummed bool
	// GroupLabels are the labels that a client lets queries group by.
	GroupLabels []string
}

// Joined describes a node that has joined.
type Joined struct {
	Role  Role    `json:"role"`
	ID    peer.ID `json:"id"`
	Fleet string  `json:"fleet"`
	// Addresses are where others will dial a proxy or an aggregator.
	Addresses []string `json:"addresses,omitempty"`
	// Request is the line that any node but a client sends to the fleet's owner.
	Request string `json:"request,omitempty"`
}

// Join makes a node's state folder from an invite. It needs no network.
func Join(dir, invite string, o JoinOptions) (*Joined, error) {
	i, err := token.ParseInvite(invite)
	if err != nil {
		return nil, err
	}
	history, err := fleet.NewHistory(i.Manifest)
	if err != nil {
		return nil, protocol.Invalidf("the invite is unusable: %w", err)
	}
	role := Role(i.Role)
	switch {
	case role == RoleAggregator && o.NATS == "":
		return nil, protocol.Invalidf("aggregators share their state through NATS; " +
			"give --nats URL, the cluster that the fleet's others use")
	case role != RoleAggregator && o.NATS != "":
		return nil, protocol.Invalidf("this invite is for the role %s, which does not use NATS; leave out --nats", role)
	case role != RoleProxy && role != RoleAggregator && len(o.Listen)+len(o.Announce) > 0:
		return nil, protocol.Invalidf("this invite is for the role %s, which listens on nothing; leave out --listen and --announce", role)
	case role != RoleClient && o.Database != "":
		return nil, protocol.Invalidf("this invite is for the role %s, which has no readings; leave out --db", role)
	case role != RoleClient && o.AllowSummed:
		return nil, protocol.Invalidf("this invite is for the role %s, which answers no queries; leave out --allow-summed", role)
	case role != RoleClient && len(o.GroupLabels) > 0:
		return nil, protocol.Invalidf("this invite is for the role %s, which answers no queries; leave out --group-labels", role)
	case role == RoleClient && o.Operator != "":
		return nil, protocol.Invalidf("this invite is for a client, which has no operator; leave out --operator")
	case role == RoleClient:
		return joinAsClient(dir, i, history, o)
	case role == RoleProxy, role == RoleAggregator, role == RoleAnalyst:
		return joinByRequest(dir, i, history, o)
	}
	return nil, protocol.Invalidf("the invite is for the unknown role %q; upgrade privapprox", role)
}

func joinAsClient(dir string, invite *token.Invite, history *fleet.History, o JoinOptions) (*Joined, error) {
	certificate, err := history.OpenCertificate(invite.Certificate)
	if err != nil || len(invite.Key) != ed25519.SeedSize {
		return nil, protocol.Invalidf("the invite is unusable: %w", cmp.Or(err, errors.New("it has no key")))
	}
	self, err := folder.IdentityOf(ed25519.NewKeyFromSeed(invite.Key))
	if err != nil || self.ID != certificate.Client {
		return nil, protocol.Invalidf("the invite is unusable: its key does not match its certificate")
	}
	config := folder.Config{Role: folder.Client, Client: client.Config{Database: "readings.db"}}
	if o.Database != "" {
		if config.Client.Database, err = filepath.Abs(o.Database); err != nil {
			return nil, err
		}
	}
	policy := client.DefaultPolicy()
	policy.MaxEpsilonPerAnswer = history.Latest().Policy.MaxEpsilonPerAnswer
	policy.MaxEpsilonPerDay = history.Latest().Policy.MaxEpsilonPerDay
	policy.GroupLabels = o.GroupLabels
	if o.AllowSummed {
		policy.AllowSummed(history.Latest(), certificate.Cell)
	}
	return &Joined{Role: RoleClient, ID: self.ID, Fleet: history.Latest().Name}, folder.Create(dir, func() error {
		_, err := roles.CreateDirectory(dir, invite.Manifest)
		return errors.Join(err, self.Write(filepath.Join(dir, folder.NodeKeyFile)),
			client.Init(dir, invite.Certificate, policy), folder.WriteConfig(dir, config))
	})
}

func joinByRequest(dir string, invite *token.Invite, history *fleet.History, o JoinOptions) (*Joined, error) {
	self, err := folder.NewIdentity()
	if err != nil {
		return nil, err
	}
	joined := &Joined{Role: Role(invite.Role), ID: self.ID, Fleet: history.Latest().Name}
	request := token.Request{Fleet: history.Fleet(), Role: invite.Role, Operator: o.Operator}
	if err := folder.CheckNATSURL(o.NATS); err != nil {
		return nil, err
	}
	config := folder.Config{Role: folder.Role(joined.Role), Listen: o.Listen}
	config.Aggregator.NATS.URL = o.NATS
	if joined.Role != RoleAnalyst {
		if joined.Role == RoleProxy && o.Operator == "" {
			return nil, protocol.Invalidf("a proxy names who runs it, since an answer's shares go to different people; " +
				"give --operator NAME")
		}
		if request.Addresses, err = p2p.Announced(o.Listen, o.Announce); err != nil {
			return nil, err
		}
	}
	// The owner would refuse a bad name only after the key has been made.
	trial := *history.Latest()
	trial.Analysts = []fleet.Member{{ID: self.ID, Operator: o.Operator}}
	if err := trial.Check(); err != nil {
		return nil, err
	}
	joined.Addresses = request.Addresses
	if joined.Request, err = request.Encode(self.Key); err != nil {
		return nil, err
	}
	return joined, folder.Create(dir, func() error {
		_, err := roles.CreateDirectory(dir, invite.Manifest)
		return errors.Join(err, self.Write(filepath.Join(dir, config.Role.KeyFile())),
			durable.Create(filepath.Join(dir, folder.RequestFile), []byte(joined.Request+"\n")),
			folder.WriteConfig(dir, config))
	})
}
