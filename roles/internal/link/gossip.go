package link

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/internal/queryset"
)

// GossipOptions says what part a node plays in gossip.
type GossipOptions struct {
	// Relay makes the node offer what it hears to every peer that Allow admits.
	Relay bool
	// Allow says which peers to gossip with. It must not block.
	Allow func(peer.ID) bool
}

var errNoPublisher = errors.New("only an aggregator publishes")

// Gossip spreads bulletins. Only an aggregator's are taken or passed on.
type Gossip struct{ topic *pubsub.Topic }

// StartGossip joins the fleet's topic until the group stops, and applies what
// arrives to the set of queries.
//
// A fleet is a tree, not the random graph that gossipsub's mesh is made for: a
// proxy has thousands of clients, and they have nobody else to hear from. So
// no node keeps a mesh. The aggregator sends to every proxy, and a proxy
// offers each message to every client (GossipFactor 1), which then fetches it.
func StartGossip(group *Group, env roles.Env, queries *queryset.Set, options GossipOptions) (*Gossip, error) {
	params := pubsub.DefaultGossipSubParams()
	params.D, params.Dlo, params.Dhi, params.Dout, params.Dscore, params.Dlazy = 0, 0, 0, 0, 0, 0
	params.GossipFactor = 0
	params.Connectors = 0 // they dial peers learnt by peer exchange
	params.HeartbeatInterval = 10 * time.Second
	params.HistoryGossip, params.HistoryLength = 1, 1
	if options.Relay {
		params.GossipFactor = 1
		params.HeartbeatInterval = 200 * time.Millisecond
		// Offer for a second, and serve for a minute: slow links ask late.
		params.HistoryGossip, params.HistoryLength = 5, 300
	}
	// A client hears each offer several times between two of its own heartbeats.
	params.MaxIHaveMessages = 1000

	name := wire.Topic(env.Directory.History().Fleet())
	router, err := pubsub.NewGossipSub(group.Context(), env.Host,
		pubsub.WithGossipSubParams(params),
		pubsub.WithFloodPublish(true),
		pubsub.WithMaxMessageSize(wire.GossipLimit),
		// Refusing early spares a proxy the check of a signature for every message of a flood.
		pubsub.WithAppSpecificRpcInspector(func(from peer.ID, rpc *pubsub.RPC) error {
			if options.Relay && len(rpc.Publish) > 0 && !env.Directory.History().IsAggregator(from) {
				return errNoPublisher
			}
			return nil
		}),
		pubsub.WithSubscriptionFilter(pubsub.NewAllowlistSubscriptionFilter(name)),
		pubsub.WithPeerFilter(func(id peer.ID, _ string) bool { return options.Allow(id) }),
		pubsub.WithValidateWorkers(1),
	)
	if err != nil {
		return nil, err
	}
	fromAggregator := func(_ context.Context, _ peer.ID, message *pubsub.Message) bool {
		return env.Directory.History().IsAggregator(message.GetFrom())
	}
	if err := router.RegisterTopicValidator(name, fromAggregator, pubsub.WithValidatorInline(true)); err != nil {
		return nil, err
	}
	topic, err := router.Join(name)
	if err != nil {
		return nil, err
	}
	subscription, err := topic.Subscribe(pubsub.WithBufferSize(4 * queryset.MaxQueries))
	if err != nil {
		return nil, err
	}
	group.Go(func(ctx context.Context) {
		for {
			message, err := subscription.Next(ctx)
			if err != nil {
				return
			}
			if message.GetFrom() == env.Host.ID() {
				continue
			}
			var bulletin wire.Bulletin
			if err = json.Unmarshal(message.Data, &bulletin); err == nil {
				_, err = queries.Apply(&bulletin)
			}
			if err != nil {
				env.Log.Warn("refused part of a bulletin", "reason", err)
			}
		}
	})
	return &Gossip{topic}, nil
}

// Publish sends a bulletin to the connected proxies. One that is too large for
// gossip, as only manifests can be, is left to their next catch-up.
func (g *Gossip) Publish(ctx context.Context, bulletin *wire.Bulletin) error {
	data, err := json.Marshal(bulletin)
	const envelope = 1 << 10 // gossipsub's own fields
	if err != nil || len(data) > wire.GossipLimit-envelope {
		return err
	}
	return g.topic.Publish(ctx, data)
}
