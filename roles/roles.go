// Package roles holds what a node hands to the role that it runs. The roles
// themselves are the packages client, proxy, aggregator and analyst. It is not
// meant for programs outside, which start a role through package node.
package roles

import (
	"log/slog"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
)

// Env is a role's surroundings. The role closes none of them.
type Env struct {
	Host      host.Host
	Clock     Clock
	Directory *Directory
	// Dir is the state folder, which no other node uses.
	Dir string
	Log *slog.Logger
}

// LinkStatus describes the connection to a proxy or an aggregator.
type LinkStatus struct {
	ID        peer.ID  `json:"id"`
	Operator  string   `json:"operator,omitempty"`
	Addresses []string `json:"addresses"`
	Connected bool     `json:"connected"`
	// Problem says why not.
	Problem     string    `json:"problem,omitempty"`
	LastContact time.Time `json:"last_contact,omitzero"`
	// Skew is how far the peer's clock is ahead of this node's.
	Skew time.Duration `json:"skew_ns"`
}
