package aggregator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/nats-io/nats.go"

	"privapprox/protocol"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/cluster"
	"privapprox/roles/aggregator/internal/store"
	"privapprox/roles/durable"
)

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
		return fmt.Errorf("%w; check that NATS is running, with JetStream on, and any TLS files and credentials under [aggregator.nats] in config.toml", err)
	}
	return f(c)
}

// DeleteCluster deletes all that a fleet keeps in NATS. Its aggregators must have stopped.
func DeleteCluster(ctx context.Context, fleet peer.ID, config NATS) error {
	return config.use(ctx, fleet, (*cluster.Cluster).Delete)
}

var errNoCluster = errors.New("the fleet has several aggregators, which must share a NATS cluster; " +
	`stop this one and run "privapprox cluster migrate --nats URL", which copies its queries there and sets url in config.toml`)

// alone fails for an aggregator that would acknowledge runs of queries it cannot know.
func (a *Aggregator) alone() error {
	if a.cluster == nil && len(a.env.Directory.History().Latest().Aggregators) > 1 {
		return errNoCluster
	}
	return nil
}

func (a *Aggregator) openStore(restored bool) (err error) {
	if a.config.NATS.URL == "" {
		if err := a.alone(); err != nil {
			return protocol.Invalidf("%w", err)
		}
		a.store, err = a.openFolderStore(restored)
		return err
	}
	a.cluster, err = a.config.NATS.open(a.env.Directory.History().Fleet())
	a.store = a.cluster
	return err
}

// lookEvery is how long, in real time, an aggregator can miss what another wrote.
const lookEvery = time.Second

// joinCluster works on the cluster's tasks, and keeps up with its other members.
func (a *Aggregator) joinCluster() {
	a.group.Go(a.cluster.Work)
	a.group.Loop(a.env.Clock.Alarm(), a.sweep)
	a.group.Defer(a.cluster.Changed.Watch(a.closer.Wake))
	a.group.Go(func(ctx context.Context) {
		ticker := time.NewTicker(lookEvery)
		defer ticker.Stop()
		for logged := ""; ; {
			a.closer.Wake()
			if err := a.shareSigned(); err != nil && !storeAway(err) && err.Error() != logged {
				logged = err.Error()
				a.env.Log.Error("cannot exchange manifests and certificates with the other aggregators", "reason", err)
			}
			select {
			case <-ticker.C:
			case <-ctx.Done():
				return
			}
		}
	})
}

// The register's cursors into the cluster's log of what the fleet key signed.
const (
	readCursor     = "cluster read"
	manifestCursor = "cluster manifest"
	pushedCursor   = "cluster pushed"
	// certificatesAtOnce keeps an entry under a NATS server's limit on a message.
	certificatesAtOnce = 250
)

// shareSigned takes the manifests and certificates that other aggregators were
// given, and passes on this one's. They are signed, so NATS need not be trusted with them.
func (a *Aggregator) shareSigned() error {
	a.sharing.Lock()
	defer a.sharing.Unlock()
	if err := a.checkContinuity(); err != nil {
		return err
	}
	read, _, badRead := a.register.Cursor(readCursor)
	version, _, badVersion := a.register.Cursor(manifestCursor)
	pushed, _, badPushed := a.register.Cursor(pushedCursor)
	entries, err := a.cluster.Signed(read)
	if err := errors.Join(badRead, badVersion, badPushed, err); err != nil {
		return err
	}
	for _, entry := range entries {
		if err := errors.Join(a.env.Directory.Merge(entry.Manifests), a.register.Add(a.env.Directory.History(), entry.Certificates)); err != nil {
			a.env.Log.Warn("refused what another aggregator passed on", "reason", err)
		}
		read++
	}
	history := a.env.Directory.History()
	certificates, next, err := a.register.Page(pushed)
	if err != nil {
		return err
	}
	var ours []wire.Sync
	for _, manifest := range history.After(uint64(version)) {
		ours = append(ours, wire.Sync{Manifests: []protocol.Signed{manifest}})
	}
	for some := range slices.Chunk(certificates, certificatesAtOnce) {
		ours = append(ours, wire.Sync{Certificates: some})
	}
	if len(entries)+len(ours) == 0 {
		return nil
	}
	for _, entry := range ours {
		if err := a.cluster.AppendSigned(read, entry); errors.Is(err, store.ErrConflict) {
			return a.register.SetCursor(readCursor, read) // the rest goes next time
		} else if err != nil {
			return err
		}
		read++
	}
	return errors.Join(a.register.SetCursor(readCursor, read), a.register.SetCursor(pushedCursor, next),
		a.register.SetCursor(manifestCursor, int64(history.Latest().Version)))
}

func (a *Aggregator) clusterStatus() *ClusterStatus {
	if a.cluster == nil {
		return nil
	}
	h, err := a.cluster.Health()
	status := &ClusterStatus{
		Server: h.Server, Version: h.Version, Replicas: h.Replicas, Current: h.Current, RunBytes: h.RunBytes, Tasks: h.Tasks, SharesJoined: h.SharesJoined,
	}
	// A server that does not answer is not waited for twice.
	if !errors.Is(err, context.DeadlineExceeded) {
		err = cmp.Or(a.checkContinuity(), err)
	}
	if err != nil {
		status.Problem = err.Error()
	}
	return status
}
