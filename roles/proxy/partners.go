package proxy

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/fleet"
	"privapprox/roles"
	"privapprox/roles/internal/link"
)

// greetEvery is how often a proxy tests that it reaches a partner.
const greetEvery = time.Minute

// partners has a goroutine for each proxy that this one sums with, so that one
// that stalls holds up no other.
type partners struct {
	mu      sync.Mutex
	watcher roles.Alarm
	byID    map[peer.ID]*partner
}

// partner is guarded by partners.mu, but for alarm and cancel.
type partner struct {
	alarm  roles.Alarm
	cancel context.CancelFunc
	member fleet.Member
	status roles.LinkStatus
}

// cellPartners returns the other operators' proxies in this proxy's cell.
func (p *Proxy) cellPartners() (ids []peer.ID) {
	manifest := p.env.Directory.History().Latest()
	self, listed := fleet.Find(manifest.Proxies, p.env.Host.ID())
	for _, member := range manifest.Cell(self.Cell) {
		if listed && member.Operator != self.Operator {
			ids = append(ids, member.ID)
		}
	}
	return ids
}

// isPartner also holds for a proxy that has left the cell while the two share a batch.
func (p *Proxy) isPartner(id peer.ID) bool {
	return !p.env.Directory.History().Revoked(id) &&
		(slices.Contains(p.cellPartners(), id) || slices.Contains(p.summing.Partners(), id))
}

func (p *Proxy) watchPartners() {
	ps := &p.summing.partners
	ps.byID = make(map[peer.ID]*partner)
	ps.watcher = p.env.Clock.Alarm()
	p.group.Defer(p.env.Directory.Watch(ps.watcher.Wake))
	p.group.Defer(p.queries.Changed.Watch(ps.watcher.Wake))
	p.group.Loop(ps.watcher, func(ctx context.Context) time.Time {
		p.reconcilePartners(ctx)
		return p.env.Clock.Now().Add(time.Minute)
	})
}

// reconcilePartners starts and stops the goroutines. Without a summed query there is none.
func (p *Proxy) reconcilePartners(ctx context.Context) {
	wanted := p.summing.Partners()
	if !p.config.DeclineSummed && slices.ContainsFunc(p.queries.Entries(), isSummed) {
		wanted = append(wanted, p.cellPartners()...)
	}
	members := slices.DeleteFunc(p.env.Directory.History().ProxiesSince(time.Time{}), func(m fleet.Member) bool {
		return !slices.Contains(wanted, m.ID)
	})
	ps := &p.summing.partners
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for id, other := range ps.byID {
		if _, ok := fleet.Find(members, id); !ok {
			other.cancel()
			delete(ps.byID, id)
		}
	}
	for _, member := range members {
		other := ps.byID[member.ID]
		if other == nil {
			serving, cancel := context.WithCancel(ctx)
			other = &partner{alarm: p.env.Clock.Alarm(), cancel: cancel}
			ps.byID[member.ID] = other
			p.group.GoWith(other.alarm, func(context.Context) { p.workWith(serving, other) })
		}
		other.member = member
		other.status.ID = member.ID
		other.status.Operator = member.Operator
		other.status.Addresses = member.Addresses
		other.alarm.Wake()
	}
}

// workWith makes the exchanges that this proxy has to dial for, until their
// deadline. Between them it greets the partner, for the sake of the status.
func (p *Proxy) workWith(ctx context.Context, other *partner) {
	ps := &p.summing.partners
	retry := link.Backoff{Min: 100 * time.Millisecond, Max: 2 * time.Second}
	regreet := link.Backoff{Min: time.Second, Max: greetEvery}
	var greetAt time.Duration // running time
	for ctx.Err() == nil {
		ps.mu.Lock()
		member := other.member
		ps.mu.Unlock()
		wanted := p.summing.Wanted(member.ID, p.env.Clock.Now())
		for _, x := range wanted {
			p.reportPartner(ctx, other, p.askPartner(ctx, member, x))
		}
		if len(wanted) == 0 && p.env.Clock.Running() >= greetAt {
			err := p.greetPartner(ctx, member)
			p.reportPartner(ctx, other, err)
			greetAt = p.env.Clock.Running() + regreet.Next()
		}
		wait := greetAt - p.env.Clock.Running()
		if len(wanted) > 0 {
			wait = retry.Next()
		} else {
			retry.Reset()
		}
		_ = other.alarm.Wait(ctx, p.env.Clock.Now().Add(wait))
	}
}

// reportPartner records how a call went, and logs a change.
func (p *Proxy) reportPartner(ctx context.Context, other *partner, err error) {
	if ctx.Err() != nil {
		return
	}
	p.summing.partners.mu.Lock()
	defer p.summing.partners.mu.Unlock()
	status := &other.status
	switch {
	case err == nil && !status.Connected:
		p.env.Log.Info("connected to a partner", "peer", status.ID, "operator", status.Operator)
	case err != nil && status.Problem == "":
		p.env.Log.Warn("cannot sum with a partner; will keep trying", "peer", status.ID, "operator", status.Operator, "reason", err)
	}
	status.Connected = err == nil
	status.Problem = ""
	if err != nil {
		status.Problem = err.Error()
	} else {
		status.LastContact = p.env.Clock.Now()
	}
}

// wake has every partner's goroutine look for work.
func (ps *partners) wake() { ps.watcher.Wake() }

func (ps *partners) find(id peer.ID) *partner {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	return ps.byID[id]
}

func (ps *partners) status() (statuses []roles.LinkStatus) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for _, other := range ps.byID {
		statuses = append(statuses, other.status)
	}
	slices.SortFunc(statuses, func(a, b roles.LinkStatus) int {
		return cmp.Or(cmp.Compare(a.Operator, b.Operator), cmp.Compare(a.ID, b.ID))
	})
	return statuses
}
