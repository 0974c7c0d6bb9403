package doctor

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/node/internal/folder"
	"privapprox/node/internal/p2p"
	"privapprox/node/internal/run"
	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/roles/client"
)

// checkNetwork checks the node's own addresses, and its peers.
func (d *doctor) checkNetwork(ctx context.Context) {
	manifest := d.history.Latest()
	switch d.config.Role {
	case folder.Aggregator:
		d.checkOwnAddress(ctx, manifest.Aggregators)
		for _, p := range manifest.Proxies {
			d.contacts = append(d.contacts, run.Contact{Member: p})
		}
		d.checkProxies(ctx)
		d.checkMismatches(ctx)
		d.contacts = nil // none of them told its time
	case folder.Client:
		if client.Paused(d.dir) {
			d.report(Warning, "proxy", "this client is paused, so doctor calls no proxy", "privapprox resume")
			return
		}
		d.checkProxies(ctx)
	default:
		for _, c := range d.contacts {
			d.findings = append(d.findings, d.judgePeer(ctx, "aggregator", c))
		}
		if d.config.Role == folder.Proxy {
			d.checkOwnAddress(ctx, manifest.Proxies)
			d.checkPartners(ctx)
		}
	}
}

// checkMismatches passes on a running aggregator's suspicion of a proxy.
func (d *doctor) checkMismatches(ctx context.Context) {
	status, err := run.ReadStatus(ctx, d.dir)
	if err != nil || status.Aggregator == nil {
		return
	}
	for _, p := range status.Aggregator.Proxies {
		if p.Suspect {
			d.report(Warning, "proxy", fmt.Sprintf("the proxy of %s may be altering shares: %d failed their hash or were in a refused sum, "+
				"clearly more than at any other", p.Operator, p.Mismatched),
				"none was counted; ask its operator, or revoke "+p.ID.String())
		}
	}
}

// checkProxies warns of each proxy that is down, and reports a problem if too few operators are left.
func (d *doctor) checkProxies(ctx context.Context) {
	findings := make([]Finding, len(d.contacts))
	var checks sync.WaitGroup
	for i, c := range d.contacts {
		checks.Go(func() { findings[i] = d.judgePeer(ctx, "proxy", c) })
	}
	checks.Wait()
	var up []fleet.Member
	for i := range findings {
		if findings[i].Severity == Fine {
			up = append(up, d.contacts[i].Member)
		} else {
			findings[i].Severity = Warning
		}
	}
	d.findings = append(d.findings, findings...)
	needed := d.history.Latest().Shares
	if reached := fleet.Operators(up); reached < needed {
		fix := "see the other findings; the fleet's owner lists more proxies with \"privapprox fleet add\""
		if d.config.Role == folder.Client {
			fix = "see the other findings, and the key proxies in policy.toml; an invite made before the fleet had proxies must be replaced"
		}
		d.report(Problem, "proxies", fmt.Sprintf("an answer needs proxies of %d operators, and this node reaches %d", needed, reached), fix)
	}
}

func (d *doctor) judgePeer(ctx context.Context, role string, c run.Contact) Finding {
	name := "the aggregator"
	if role == "proxy" {
		name = "the proxy of " + c.Member.Operator
	}
	fine := Finding{role, Fine, name + " answers", ""}
	switch {
	case c.Refusal != "":
		return Finding{role, Problem, fmt.Sprintf("%s refuses this node: %.300s", name, c.Refusal),
			"ask the fleet's owner about this node, " + d.self.String()}
	case c.Problem == "" && d.config.Role != folder.Aggregator:
		return fine
	}
	switch r := probe(ctx, c.Member); {
	case r.reached == 0 && r.stranger != "":
		return Finding{role, Problem, name + " is not at its address: " + r.String(),
			"its --announce was wrong, or it has a new key; tell the fleet's owner"}
	case r.reached == 0:
		return Finding{role, Problem, "cannot reach " + name + ": " + r.String(),
			"ask its operator whether it runs, and check that no firewall blocks its port"}
	case d.config.Role == folder.Aggregator:
		return fine
	case d.config.Role == folder.Client:
		return Finding{role, Problem, name + " is up, but hangs up: " + c.Problem,
			"ask the fleet's owner whether this client is revoked, or the proxy at max_connections"}
	}
	return Finding{role, Problem, name + " is up, but hangs up on this node, " + d.self.String(),
		run.NotListed + "; a revoked node must join again"}
}

// checkOwnAddress dials what the manifest announces for this node. A stopped
// node is stood in for by a host with its key, which admits nobody.
func (d *doctor) checkOwnAddress(ctx context.Context, members []fleet.Member) {
	if !d.running {
		defer folder.HoldPorts(d.dir)()
		self, err := folder.ReadIdentity(filepath.Join(d.dir, folder.NodeKeyFile))
		var stop func() error
		if err == nil {
			stop, err = p2p.StandIn(self.Key, d.config.Listen)
		}
		if err != nil {
			d.report(Problem, "address", err.Error(), "free the port, or change listen in "+folder.ConfigFile)
			return
		}
		defer func() { _ = stop() }()
	}
	member, listed := fleet.Find(members, d.self)
	if !listed {
		d.report(Warning, "address", "not checked, since this node holds no manifest that lists it",
			"run doctor again once the aggregator has accepted it")
		return
	}
	listen := strings.Join(d.config.Listen, ", ")
	fix := "this node listens on " + listen + "; forward the announced port to that, for TCP and UDP, and open it in the firewall"
	const wrong = ". If --announce was wrong, the fleet's owner lists the right address with 'privapprox fleet move'"
	switch r := probe(ctx, member); {
	case r.stranger != "":
		d.report(Problem, "address", "the announced address leads to another node: "+r.String(), fix+wrong)
	case r.reached == 0:
		d.report(Problem, "address", "this node does not answer at its announced address: "+r.String(),
			fix+wrong+". Some routers loop nothing back: doctor on another node settles that")
	case r.failure != "":
		d.report(Warning, "address", "one announced address does not answer: "+r.String(), fix)
	default:
		d.fine("address", "this node answers at %s", strings.Join(member.Addresses, " and "))
	}
}

// reach is what was found at a member's addresses.
type reach struct {
	reached           int
	stranger, failure string // the first of each
}

func (r reach) String() string {
	if r.stranger != "" {
		return r.stranger
	}
	return r.failure
}

func probe(ctx context.Context, member fleet.Member) (r reach) {
	ctx, cancel := context.WithTimeout(ctx, run.ContactTimeout)
	defer cancel()
	ids := make([]peer.ID, len(member.Addresses))
	errs := make([]error, len(member.Addresses))
	var probes sync.WaitGroup
	for i, address := range member.Addresses {
		probes.Go(func() { ids[i], errs[i] = p2p.Probe(ctx, address) })
	}
	probes.Wait()
	for i, address := range slices.Backward(member.Addresses) {
		switch {
		case errs[i] != nil:
			r.failure = fmt.Sprintf("%s: %v", address, errs[i])
		case ids[i] != member.ID:
			r.stranger = fmt.Sprintf("the peer at %s is %s, not %s", address, ids[i], member.ID)
		default:
			r.reached++
		}
	}
	return r
}

// checkClock compares this clock with the nearest of its peers'. If those two
// agree, a peer that differs is more likely the one that is wrong.
func (d *doctor) checkClock() {
	var skews []time.Duration
	for _, c := range d.contacts {
		if c.Problem == "" {
			skews = append(skews, c.Skew)
		}
	}
	if len(skews) == 0 {
		return
	}
	slices.SortFunc(skews, func(a, b time.Duration) int { return int((a.Abs() - b.Abs()).Milliseconds()) })
	nearest, farthest := skews[0].Round(time.Millisecond), skews[len(skews)-1].Round(time.Millisecond)
	// Shares are late once the skew passes a plan's gap between send_until and seal.
	margin := time.Minute
	for _, q := range d.queries() {
		for _, signed := range q.plans {
			if p, err := plan.Open(signed, q.Signed); err == nil {
				margin = min(margin, (p.Deadlines.Seal - p.Deadlines.SendUntil).Std())
			}
		}
	}
	detail := fmt.Sprintf("this clock is %s ahead of its peers'", nearest.Abs())
	if nearest > 0 {
		detail = fmt.Sprintf("this clock is %s behind its peers'", nearest)
	}
	const fix = `set the clock, and keep it set: "timedatectl set-ntp true"`
	switch {
	case nearest.Abs() > margin:
		d.report(Problem, "clock", detail+", so shares will miss their epochs", fix)
	case nearest.Abs() > time.Second:
		d.report(Warning, "clock", detail, fix)
	case farthest.Abs() > min(margin, time.Second):
		d.report(Warning, "clock", fmt.Sprintf("one peer's clock is off by %s", farthest.Abs()),
			`"privapprox status" names it; tell its operator`)
	default:
		d.fine("clock", "within %s of its peers'", max(farthest.Abs(), time.Millisecond))
	}
}

// runningQuery is a query that a peer lists, with its bulletin's plans.
type runningQuery struct {
	*query.Signed
	plans []protocol.Signed
}

func (d *doctor) queries() (queries []runningQuery) {
	for _, c := range d.contacts {
		for _, signed := range c.Bulletin.Queries {
			q, err := query.Open(signed)
			same := func(r runningQuery) bool { return r.ID == q.ID }
			if err == nil && d.history.IsAnalyst(q.Analyst) && !slices.ContainsFunc(queries, same) {
				queries = append(queries, runningQuery{q, c.Bulletin.Plans})
			}
		}
	}
	return queries
}
