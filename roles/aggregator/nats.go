package aggregator

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/nats-io/nats.go"

	"privapprox/protocol"
	"privapprox/roles/aggregator/internal/cluster"
	"privapprox/roles/durable"
)

// NATS says how to reach the JetStream cluster that several aggregators share.
type NATS struct {
	// URL lists servers, separated by commas. Without one, the aggregator keeps
	// its state in its own folder.
	URL string `toml:"url"`
	// Credentials is a NATS .creds file. User with PasswordFile, or TokenFile,
	// may stand in its place.
	Credentials  string `toml:"credentials"`
	User         string `toml:"user"`
	PasswordFile string `toml:"password_file"`
	TokenFile    string `toml:"token_file"`
	// CA verifies the servers, and Certificate and Key identify this client.
	CA          string `toml:"ca"`
	Certificate string `toml:"certificate"`
	Key         string `toml:"key"`
	// Replicas applies when the streams are made. The default is 3 on a
	// cluster, and 1 on a lone server.
	Replicas int `toml:"replicas"`
}

// ClusterStatus describes the NATS cluster as one aggregator sees it.
type ClusterStatus struct {
	// Problem says why the cluster cannot be used now.
	Problem string `json:"problem,omitempty"`
	// Server and Version are of the server that this aggregator is connected to.
	Server  string `json:"server"`
	Version string `json:"version"`
	// Replicas is how many copies the streams should have, and Current the
	// fewest that any of them has up to date.
	Replicas int `json:"replicas"`
	Current  int `json:"current"`
	// RunBytes are waiting to be tallied, in Tasks or in epochs that are still open.
	RunBytes int64 `json:"run_bytes"`
	Tasks    int64 `json:"tasks"`
	// SharesJoined is this aggregator's part of the work, since it started.
	SharesJoined int64 `json:"shares_joined"`
}

func (n NATS) open(fleet peer.ID) (*cluster.Cluster, error) {
	var options []nats.Option
	var unreadable error
	secret := func(path string) string {
		text, err := durable.ReadSmall(path)
		unreadable = errors.Join(unreadable, err)
		return strings.TrimSpace(string(text))
	}
	// The NATS library would read these whole, whatever their size.
	for _, path := range []string{n.Credentials, n.CA, n.Certificate, n.Key} {
		if path != "" {
			secret(path)
		}
	}
	if n.Credentials != "" {
		options = append(options, nats.UserCredentials(n.Credentials))
	}
	if n.User != "" || n.PasswordFile != "" {
		options = append(options, nats.UserInfo(n.User, secret(n.PasswordFile)))
	}
	if n.TokenFile != "" {
		options = append(options, nats.Token(secret(n.TokenFile)))
	}
	if n.CA != "" {
		options = append(options, nats.RootCAs(n.CA))
	}
	if n.Certificate != "" || n.Key != "" {
		options = append(options, nats.ClientCert(n.Certificate, n.Key))
	}
	if unreadable != nil {
		return nil, protocol.Invalidf("cannot read a NATS secret: %w", unreadable)
	}
	return cluster.Open(cluster.Options{URL: n.URL, Connect: options, Fleet: fleet, Replicas: n.Replicas})
}

// use runs f on a cluster that must be reachable now.
func (n NATS) use(ctx context.Context, fleet peer.ID, f func(*cluster.Cluster) error) error {
	c, err := n.open(fleet)
	if err != nil {
		return err
	}
	defer c.Close()
	patient, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	if err := c.Await(patient); err != nil {
		return fmt.Errorf("%w; check that NATS is running, with JetStream on, "+
			"and any TLS files and credentials under [aggregator.nats] in config.toml", err)
	}
	return f(c)
}

// DeleteCluster deletes all that a fleet keeps in NATS. Its aggregators must have stopped.
func DeleteCluster(ctx context.Context, fleet peer.ID, config NATS) error {
	return config.use(ctx, fleet, (*cluster.Cluster).Delete)
}
