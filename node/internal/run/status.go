package run

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/node/internal/control"
	"privapprox/node/internal/folder"
	"privapprox/protocol/fleet"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/aggregator"
	"privapprox/roles/client"
	"privapprox/roles/proxy"
)

// State sums a node up in a word. It never depends on a reading.
type State string

// The states. An idle node is in order, but has nothing to do.
const (
	Working State = "working"
	Idle    State = "idle"
	Paused  State = "paused"
	Broken  State = "broken"
	Stopped State = "stopped"
)

// Status is node.Status, as the control socket carries it.
type Status struct {
	Role       folder.Role        `json:"role"`
	ID         peer.ID            `json:"id"`
	Fleet      string             `json:"fleet"`
	Manifest   uint64             `json:"manifest"`
	State      State              `json:"state"`
	Reason     string             `json:"reason,omitempty"`
	Started    time.Time          `json:"started,omitzero"`
	Client     *client.Status     `json:"client,omitempty"`
	Proxy      *proxy.Status      `json:"proxy,omitempty"`
	Aggregator *aggregator.Status `json:"aggregator,omitempty"`
}

const (
	// NotListed is the reason of a node that the owner has yet to add.
	NotListed = `not listed yet: ask the owner to run "privapprox fleet add" with the request that "privapprox join" printed`
	isPaused  = `it sends nothing until "privapprox resume"`
	noQuery   = "no query is running"
)

// ReadStatus describes the node of a state folder, whether or not it runs.
func ReadStatus(ctx context.Context, dir string) (*Status, error) {
	status, err := control.Ask[*Status](ctx, dir, "status")
	if !errors.Is(err, control.ErrStopped) {
		return status, err
	}
	config, err := folder.ReadConfig(dir)
	if err != nil {
		return nil, err
	}
	self, err := folder.ReadIdentity(filepath.Join(dir, config.Role.KeyFile()))
	if err != nil {
		return nil, err
	}
	directory, err := roles.OpenDirectory(dir)
	if err != nil {
		return nil, err
	}
	manifest := directory.History().Latest()
	status = &Status{
		Role: config.Role, ID: self.ID, Fleet: manifest.Name, Manifest: manifest.Version,
		State: Stopped, Reason: `start it with "privapprox run"`,
	}
	if config.Role == folder.Analyst {
		status.State = Idle
		status.Reason = `an analyst has nothing to run; see "privapprox query list"`
	} else if config.Role == folder.Client && client.Paused(dir) {
		status.Reason += "; it is also paused, so " + isPaused
	}
	return status, nil
}

// Status describes the running node.
func (n *Node) Status() (*Status, error) {
	manifest := n.env.Directory.History().Latest()
	s := &Status{Role: n.config.Role, ID: n.env.Host.ID(), Fleet: manifest.Name, Manifest: manifest.Version, Started: n.started}
	switch {
	case n.Client != nil:
		s.Client = new(n.Client.Status())
		s.State, s.Reason = clientState(s.Client, manifest, n.env.Clock.Now())
	case n.Proxy != nil:
		s.Proxy = new(n.Proxy.Status())
		_, listed := fleet.Find(manifest.Proxies, s.ID)
		s.State, s.Reason = proxyState(s.Proxy, listed)
	default:
		status, err := n.Aggregator.Status()
		if err != nil {
			return nil, err
		}
		s.Aggregator = &status
		s.State, s.Reason = aggregatorState(&status, manifest, s.ID)
	}
	if n.env.Directory.History().Revoked(s.ID) {
		s.State = Broken
		s.Reason = "the fleet's owner has revoked this node"
	}
	return s, nil
}

func clientState(s *client.Status, manifest *fleet.Manifest, now time.Time) (State, string) {
	operators := make(map[string]bool)
	for _, link := range s.Proxies {
		if link.Connected {
			operators[link.Operator] = true
		}
	}
	switch {
	case s.Paused:
		return Paused, isPaused
	case s.DiskProblem != "":
		return Broken, "cannot record answers, so it sends none: " + s.DiskProblem
	// The clock is checked first, since one that is ahead makes the certificate look expired.
	case len(operators) >= manifest.Shares && clockOff(s.Proxies) != "":
		return Broken, "its clock is " + clockOff(s.Proxies) + " its proxies', so its answers may be refused; set this machine's clock"
	case !now.Before(s.CertificateExpires):
		return Broken, "its certificate has expired; ask the fleet's owner to renew it"
	case len(operators) < manifest.Shares:
		return Broken, fmt.Sprintf("an answer needs proxies of %d operators, and it reaches %d", manifest.Shares, len(operators))
	case len(s.Queries) == 0:
		return Idle, noQuery
	case !slices.ContainsFunc(s.Queries, func(q client.QueryStatus) bool { return q.Refused == "" }):
		return Idle, "it refuses every query"
	case !slices.ContainsFunc(s.Queries, func(q client.QueryStatus) bool { return q.Refused == "" && !silencedByCap(q.LastEpoch) }):
		return Idle, capReached(s.Queries)
	}
	return Working, ""
}

// clockOff says how far this node's clock is from the nearest of its connected
// peers', if over a minute. So one peer with a wrong clock cannot shift the blame.
func clockOff(links []roles.LinkStatus) string {
	var skews []time.Duration
	for _, link := range links {
		if link.Connected {
			skews = append(skews, link.Skew)
		}
	}
	switch {
	case len(skews) > 0 && slices.Min(skews) > time.Minute:
		return slices.Min(skews).Round(time.Second).String() + " behind"
	case len(skews) > 0 && slices.Max(skews) < -time.Minute:
		return slices.Max(skews).Abs().Round(time.Second).String() + " ahead of"
	}
	return ""
}

func silencedByCap(e *client.EpochReport) bool {
	return e != nil && e.OverCap+e.OverTotal > 0 && e.Answers == 0
}

// capReached names the cap that silences the client. The daily cap comes first, since it lifts by itself.
func capReached(queries []client.QueryStatus) string {
	if slices.ContainsFunc(queries, func(q client.QueryStatus) bool { return q.LastEpoch != nil && q.LastEpoch.OverCap > 0 }) {
		return "the daily cap is reached"
	}
	return "max_epsilon_total is reached"
}

func proxyState(s *proxy.Status, listed bool) (State, string) {
	var connected bool
	var problem string
	for _, link := range s.Aggregators {
		connected = connected || link.Connected
		problem = cmp.Or(problem, link.Problem)
	}
	switch {
	case s.DiskProblem != "":
		return Broken, "cannot store shares: " + s.DiskProblem
	case !connected && problem == "":
		return Broken, "not connected to the aggregator yet"
	// A proxy learns that it is listed only by connecting, so an aggregator
	// that is out of reach says nothing about that.
	case !connected && (listed || outOfReach(problem)):
		return Broken, "not connected to the aggregator: " + problem
	case !connected:
		return Broken, NotListed
	case !listed:
		return Idle, "the fleet no longer lists this proxy"
	case clockOff(s.Aggregators) != "":
		return Broken, "its clock is " + clockOff(s.Aggregators) + " the aggregator's, so it may refuse shares; check both machines' clocks"
	case s.DeliveryProblem != "" && s.RunsWaiting > 0:
		return Broken, "cannot deliver runs: " + s.DeliveryProblem
	case s.Queries == 0:
		return Idle, noQuery
	case s.Clients == 0:
		return Idle, "no client is connected"
	}
	return Working, ""
}

// outOfReach tells a peer that was never reached from one that hung up.
func outOfReach(problem string) bool {
	signs := []string{
		"connection refused", "timeout", "deadline", "no route", "unreachable",
		"no good addresses", "no addresses", "mismatch",
	}
	return slices.ContainsFunc(signs, func(sign string) bool { return strings.Contains(problem, sign) })
}

func aggregatorState(s *aggregator.Status, manifest *fleet.Manifest, self peer.ID) (State, string) {
	_, listed := fleet.Find(manifest.Aggregators, self)
	operators := make(map[string]bool)
	for _, p := range s.Proxies {
		if p.Connected {
			operators[p.Operator] = true
		}
	}
	waiting := slices.IndexFunc(s.Queries, func(q wire.QueryStatus) bool { return q.State == wire.Waiting })
	switch {
	case s.Problem != "":
		return Broken, s.Problem
	case s.Cluster != nil && s.Cluster.Problem != "":
		return Broken, "cannot use the NATS cluster: " + s.Cluster.Problem
	case !listed:
		return Broken, NotListed
	case len(s.Proxies) == 0:
		return Idle, `the fleet has no proxies; start with "privapprox invite --role proxy"`
	// A proxy may be connected to any aggregator of several.
	case len(manifest.Aggregators) == 1 && len(operators) < manifest.Shares:
		return Broken, fmt.Sprintf("an epoch needs proxies of %d operators, and it has %d connected", manifest.Shares, len(operators))
	case waiting >= 0:
		return Broken, fmt.Sprintf("the query %s is waiting for proxies", s.Queries[waiting].Name)
	case len(s.Queries) == 0:
		return Idle, noQuery
	}
	return Working, ""
}
