// Package rig runs a fleet of real nodes in one process, on loopback and on a
// simulated clock. It builds the fleet as an owner would: init, invite, join.
package rig

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/node"
	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/roles"
	"privapprox/roles/aggregator"
	"privapprox/roles/client"
	"privapprox/testnet/internal/simclock"
)

// Options describe a rig. Dir and Start are required.
type Options struct {
	Dir   string
	Start time.Time
	// Operators names each proxy's operator. The default is three different ones.
	Operators        []string
	Shares, MinBatch int
	Log              *slog.Logger
	// Cells defaults to one. Each of the Operators runs a proxy in every cell.
	Cells int
	// NATS, if it has a URL, holds the state of the Aggregators, which default to one.
	NATS        aggregator.NATS
	Aggregators int
	// Prepare, if set, sees each member once, before it first starts.
	Prepare func(*Member)
}

// Operators returns n different operators' names.
func Operators(n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprintf("operator-%d", i+1)
	}
	return names
}

// Member is one node, running or not.
type Member struct {
	Role node.Role
	// Number counts from 0 within the role.
	Number  int
	ID      peer.ID
	Dir     string
	Options node.Options
	// Node is nil while the member is stopped.
	Node *node.Node
}

// Start starts the member, if it is stopped.
func (m *Member) Start() (err error) {
	if m.Node == nil {
		m.Node, err = node.Start(m.Dir, m.Options)
	}
	return err
}

// Stop stops the member, if it is running.
func (m *Member) Stop() error {
	running := m.Node
	m.Node = nil
	if running == nil {
		return nil
	}
	return running.Close()
}

// Rig is for one goroutine at a time, apart from its Clock and Analyst.
type Rig struct {
	Clock   *simclock.Clock
	Owner   *node.Owner
	Analyst *node.Analyst
	// Aggregator is the first of Aggregators, and its folder is the owner's.
	Aggregator  *Member
	Aggregators []*Member
	Proxies     []*Member
	Clients     []*Member

	options        Options
	fleet          peer.ID
	mayHaveStreams bool
}

// New starts the aggregators and proxies.
func New(o Options) (*Rig, error) {
	if o.Operators == nil {
		o.Operators = Operators(3)
	}
	o.Log = cmp.Or(o.Log, slog.New(slog.DiscardHandler))
	r := &Rig{Clock: simclock.New(o.Start), options: o}
	if err := r.build(); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

func (r *Rig) build() (err error) {
	r.Aggregator = r.newMember(node.RoleAggregator, 0)
	r.Aggregators = []*Member{r.Aggregator}
	dir := r.Aggregator.Dir
	options := r.Aggregator.Options
	address, err := freeAddress()
	if err != nil {
		return err
	}
	err = node.Init(dir, node.InitOptions{
		Name: "testnet", Listen: []string{address}, Shares: r.options.Shares, MinBatch: r.options.MinBatch,
		Policy: fleet.SuggestedPolicy{MaxEpsilonPerAnswer: anyEpsilon, MaxEpsilonPerDay: anyEpsilon},
		NATS:   r.options.NATS.URL,
	}, options)
	if err != nil {
		return err
	}
	if r.Owner, err = node.OpenOwner(dir, options); err != nil {
		return err
	}
	directory, err := roles.OpenDirectory(dir)
	if err != nil {
		return err
	}
	r.fleet = directory.History().Fleet()
	if err := r.joinAggregators(); err != nil {
		return err
	}
	for i := range max(1, r.options.Cells) {
		cell := fleet.DefaultCell
		if r.options.Cells > 1 {
			cell = fmt.Sprintf("cell-%d", i+1)
		}
		for _, operator := range r.options.Operators {
			if _, err := r.JoinProxyIn(cell, operator); err != nil {
				return err
			}
		}
	}
	if r.Analyst, err = node.OpenAnalyst(dir, options); err != nil {
		return err
	}
	r.Aggregator.ID = r.Owner.Manifest().Aggregators[0].ID
	r.prepare(r.Aggregator)
	if err := r.startCluster(); err != nil {
		return err
	}
	return r.StartAll()
}

func (r *Rig) newMember(role node.Role, number int) *Member {
	name := fmt.Sprintf("%s-%d", role, number+1)
	return &Member{Role: role, Number: number, Dir: filepath.Join(r.options.Dir, name), Options: node.Options{
		Clock: r.Clock, Log: r.options.Log.With("node", name), WrapHost: func(h host.Host) host.Host { return h },
	}}
}

func (r *Rig) prepare(m *Member) {
	if r.options.Prepare != nil {
		r.options.Prepare(m)
	}
	r.configure(m)
}

func (r *Rig) join(m *Member, invite node.InviteOptions, options node.JoinOptions) (*node.Joined, error) {
	line, err := r.Owner.Invite(invite)
	if err != nil {
		return nil, err
	}
	joined, err := node.Join(m.Dir, line, options)
	if err != nil {
		return nil, err
	}
	m.ID = joined.ID
	r.prepare(m)
	return joined, nil
}

// joinServer has a proxy or an aggregator join on a free port, and the owner add it.
func (r *Rig) joinServer(m *Member, cell string, options node.JoinOptions) error {
	address, err := freeAddress()
	if err != nil {
		return err
	}
	options.Listen = []string{address}
	joined, err := r.join(m, node.InviteOptions{Role: m.Role}, options)
	if err == nil {
		_, _, err = r.Owner.AddTo(cell, joined.Request)
	}
	return err
}

// JoinProxy adds a proxy to the fleet, without starting it.
func (r *Rig) JoinProxy(operator string) (*Member, error) { return r.JoinProxyIn("", operator) }

// JoinProxyIn is JoinProxy for a named cell.
func (r *Rig) JoinProxyIn(cell, operator string) (*Member, error) {
	m := r.newMember(node.RoleProxy, len(r.Proxies))
	if err := r.joinServer(m, cell, node.JoinOptions{Operator: operator}); err != nil {
		return nil, err
	}
	r.Proxies = append(r.Proxies, m)
	return m, nil
}

const (
	anyEpsilon       = 1e9
	anySummedEpsilon = 1e6
)

// OpenPolicy returns a policy that accepts whatever a query asks, but names no summing proxy.
func OpenPolicy() client.Policy {
	policy := client.DefaultPolicy()
	policy.MaxEpsilonPerAnswer, policy.MaxEpsilonPerDay = anyEpsilon, anyEpsilon
	policy.MaxSummedEpsilonPerDay = anySummedEpsilon
	policy.Tables = []string{"*"}
	policy.PublicLabels = []string{"*"}
	policy.GroupLabels = []string{"*"}
	policy.MaxRowAge = protocol.Duration(200 * 365 * 24 * time.Hour)
	return policy
}

// ConsentingPolicy is OpenPolicy with consent to summed queries through the proxies that have joined.
func (r *Rig) ConsentingPolicy() client.Policy {
	policy := OpenPolicy()
	for _, proxy := range r.Owner.Manifest().Proxies {
		policy.SummingProxies = append(policy.SummingProxies, client.SummingProxy{ID: proxy.ID.String(), Operator: proxy.Operator})
	}
	return policy
}

// JoinClient adds a client to the fleet under ConsentingPolicy, without starting it.
func (r *Rig) JoinClient(database string, devices int) (*Member, error) {
	m := r.newMember(node.RoleClient, len(r.Clients))
	if _, err := r.join(m, node.InviteOptions{Role: node.RoleClient, Devices: devices}, node.JoinOptions{Database: database}); err != nil {
		return nil, err
	}
	r.Clients = append(r.Clients, m)
	return m, r.ConsentingPolicy().Write(m.Dir)
}

// Members returns the aggregators, the proxies and the clients, in that order.
func (r *Rig) Members() []*Member {
	return slices.Concat(r.Aggregators, r.Proxies, r.Clients)
}

// StartAll starts every member that is stopped.
func (r *Rig) StartAll() error {
	for _, m := range r.Members() {
		if err := m.Start(); err != nil {
			return err
		}
	}
	return nil
}

// Close stops every node and deletes the fleet's streams. It leaves their folders.
func (r *Rig) Close() (err error) {
	if r.Analyst != nil {
		err = r.Analyst.Close()
	}
	for _, m := range slices.Backward(r.Members()) {
		err = errors.Join(err, m.Stop())
	}
	if r.Owner != nil {
		err = errors.Join(err, r.Owner.Close())
	}
	return errors.Join(err, r.deleteStreams())
}
