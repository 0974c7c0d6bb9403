// Package testnet runs a whole fleet on one machine: the role code of a
// deployment, on real libp2p connections over loopback and real SQLite files.
// Only the clock is simulated, and moves on as soon as an epoch is done.
// The package is meant for programs outside.
package testnet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"privapprox/node/dashboard"
	"privapprox/protocol"
	"privapprox/protocol/plan"
	"privapprox/protocol/wire"
	"privapprox/testnet/internal/dataset"
	"privapprox/testnet/internal/fault"
	"privapprox/testnet/internal/rig"
)

// Testnet is a running fleet with one query.
type Testnet struct {
	config Config
	dir    string
	data   *dataset.Dataset
	rig    *rig.Rig
	query  *wire.QueryStatus
	setup  Setup

	dashboard *dashboard.Server // nil without one
	replayed  *replay           // nil until Run

	rogueProxies  map[int]*fault.Proxy
	rogueGateways map[Fault]*rogueGateway
}

// Setup describes a testnet that has started.
type Setup struct {
	Synthetic                                 bool
	Devices, Clients, Proxies, Shares, Epochs int
	Query                                     *wire.QueryStatus
	// Aggregators is 1 unless they are a Cluster on NATS.
	Aggregators int
	Cluster     bool
	// URL is the dashboard's, with its token, if there is one.
	URL string
	// Faults has each of the Config's once.
	Faults []Fault
	// Warnings say where real devices would act otherwise, or errors will mislead.
	Warnings []string
}

// Start loads the data, starts the nodes and submits the query. Bad input
// gives an error that matches protocol.ErrInvalid, before any node starts.
func Start(ctx context.Context, config Config) (*Testnet, error) {
	config, err := config.withDefaults()
	if err != nil {
		return nil, err
	}
	t := &Testnet{config: config, rogueProxies: map[int]*fault.Proxy{}, rogueGateways: map[Fault]*rogueGateway{}}
	if t.dir, err = os.MkdirTemp("", "privapprox-testnet-"); err != nil {
		return nil, err
	}
	if err := t.start(ctx); err != nil {
		return nil, errors.Join(err, t.Close())
	}
	return t, nil
}

func (t *Testnet) start(ctx context.Context) error {
	if d := t.config.Dashboard; d.Address != "" {
		server, err := dashboard.Listen(d.Address, d.Token)
		if err != nil {
			return err
		}
		t.dashboard = server
	}
	q := *t.config.Query
	options, err := t.config.Data.options()
	if err != nil {
		return err
	}
	if t.data, err = dataset.Load(ctx, t.dir, &q, options); err != nil {
		return err
	}
	byConduct, err := t.config.divide(len(t.data.Devices))
	if err != nil {
		return err
	}
	clients, err := t.config.clients(len(byConduct[""]))
	if err != nil {
		return err
	}
	if q.Population > 0 {
		// A count stands for the population, so it must leave out what the truth does.
		leftOut := len(byConduct[ClientMalformed]) + len(byConduct[ClientInvalidProof])
		q.Population = max(1, q.Population-q.Population*int64(leftOut)/int64(len(t.data.Devices)))
	}
	fleet := plan.Fleet{
		Devices: []float64{cmp.Or(float64(q.Population), float64(len(t.data.Devices)))}, Clients: float64(clients),
		Shares: t.config.Shares, Proxies: t.config.Proxies, MinBatch: t.config.MinBatch, Cells: t.config.Cells,
	}
	epochs := t.data.Until - t.data.First
	fitDuration(&q, epochs)
	if _, err := plan.Propose(&q, fleet); err != nil {
		return err
	}
	t.rig, err = rig.New(rig.Options{
		Dir: t.dir, Start: q.Start(t.data.First).Add(-q.Every.Std() / 2), Log: t.config.Log,
		Operators: rig.Operators(t.config.Proxies), Shares: t.config.Shares, MinBatch: t.config.MinBatch, Prepare: t.corrupt,
		NATS: t.config.NATS, Aggregators: t.config.Aggregators, Cells: t.config.Cells,
	})
	if err != nil {
		return err
	}
	if err := t.startClients(ctx, clients, byConduct); err != nil {
		return err
	}
	if t.query, err = t.rig.Submit(ctx, &q); err != nil {
		return err
	}
	t.data.UseGrid(t.query.Query.Grid)
	if err := cmp.Or(refusal(t.rig.Clients[:clients]), t.announce(t.query.Query, t.query.Plan)); err != nil {
		return err
	}
	t.setup = Setup{
		Synthetic: t.data.Synthetic, Devices: len(t.data.Devices), Clients: len(t.rig.Clients), Proxies: len(t.rig.Proxies),
		Shares: t.config.Shares, Epochs: int(epochs), Query: t.query,
		Aggregators: t.config.Aggregators, Cluster: t.config.NATS.URL != "",
		Faults: slices.DeleteFunc(Faults(), func(f Fault) bool { return !t.config.has(f) }),
	}
	if t.dashboard != nil {
		t.setup.URL = t.dashboard.URL()
	}
	t.setup.Warnings, err = defaultPolicyWarnings(t.query.Query, t.query.Plan)
	t.setup.Warnings = append(t.setup.Warnings, t.config.faultWarnings()...)
	return err
}

// refusal returns why one of some clients will not answer the query, if one will not.
func refusal(clients []*rig.Member) error {
	for _, member := range running(clients) {
		if member.Node.Client == nil {
			continue
		}
		for _, q := range member.Node.Client.Status().Queries {
			if q.Refused != "" {
				return protocol.Invalidf("a client refuses the query: %s; more --clients make each gateway smaller", q.Refused)
			}
		}
	}
	return nil
}

// startClients spreads the honest devices evenly, and gives those of each fault a gateway.
func (t *Testnet) startClients(ctx context.Context, clients int, byConduct map[Fault][]int) error {
	honest := byConduct[""]
	for i := range clients {
		if _, err := t.joinClient(ctx, honest[i*len(honest)/clients:(i+1)*len(honest)/clients]); err != nil {
			return err
		}
	}
	for _, f := range Faults() {
		if devices := byConduct[f]; len(devices) > 0 {
			member, err := t.joinClient(ctx, devices)
			if err != nil {
				return err
			}
			gateway, err := fault.Seize(member)
			if err != nil {
				return err
			}
			t.rogueGateways[f] = &rogueGateway{gateway, devices, fault.Attempts{Verdicts: fault.Verdicts{}}}
		}
	}
	return t.rig.StartAll()
}

// joinClient gives some devices, by index, a client with its own file.
func (t *Testnet) joinClient(ctx context.Context, devices []int) (*rig.Member, error) {
	ids := make([]string, len(devices))
	for i, device := range devices {
		ids[i] = t.data.Devices[device]
	}
	database := filepath.Join(t.dir, fmt.Sprintf("readings-%d.db", len(t.rig.Clients)+1))
	if err := t.data.Extract(ctx, database, ids); err != nil {
		return nil, err
	}
	return t.rig.JoinClient(database, len(ids))
}

// Setup describes the testnet.
func (t *Testnet) Setup() Setup { return t.setup }

// Close stops every node and removes their state, on NATS too.
func (t *Testnet) Close() (err error) {
	if t.dashboard != nil {
		err = t.dashboard.Close()
	}
	if t.rig != nil {
		err = errors.Join(err, t.rig.Close())
	}
	return errors.Join(err, os.RemoveAll(t.dir))
}
