package link

import (
	"encoding/json"
	"slices"
	"testing"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/wire"
)

// Both bulletins hold valid documents, so only the publisher tells them apart.
func TestGossipIsTakenOnlyFromAnAggregator(t *testing.T) {
	for name, relay := range map[string]bool{"client": false, "proxy": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			everyone := func(peer.ID) bool { return true }
			listener, source, stranger := newNode(t, first), newNode(t, aggregator), newNode(t, second)
			must(StartGossip(listener.group, listener.Env, listener.queries, GossipOptions{Relay: relay, Allow: everyone}))
			genuine := must(StartGossip(source.group, source.Env, source.queries, GossipOptions{Allow: everyone}))
			// The stranger has a plain router, since StartGossip's would refuse its own message.
			router := must(pubsub.NewGossipSub(stranger.group.Context(), stranger.Host, pubsub.WithFloodPublish(true)))
			topic := must(router.Join(wire.Topic(owner.id())))
			for _, n := range []*testNode{source, stranger} {
				if err := n.Host.Connect(t.Context(), listener.member.AddrInfo()); err != nil {
					t.Fatal(err)
				}
			}
			eventually(t, "both know of the subscription", func() bool {
				id := listener.member.ID
				return slices.Contains(topic.ListPeers(), id) && slices.Contains(genuine.topic.ListPeers(), id)
			})

			// A refusal leaves no trace, so the stranger goes first in each of several rounds.
			unwanted, unwantedBulletin := announce("unwanted")
			for _, name := range []string{"a", "b", "c", "d", "e"} {
				if err := topic.Publish(t.Context(), must(json.Marshal(unwantedBulletin))); err != nil {
					t.Fatal(err)
				}
				id, bulletin := announce(name)
				var sent time.Time
				eventually(t, "the aggregator's query arrives", func() bool {
					if time.Since(sent) > 200*time.Millisecond {
						sent = time.Now()
						_ = genuine.Publish(t.Context(), bulletin) // a failure shows as a time-out
					}
					return listener.holds(id)
				})
			}
			if listener.holds(unwanted) {
				t.Error("took a bulletin that no aggregator published")
			}
		})
	}
}
