package testnet

import (
	"context"
	"fmt"
	"slices"

	"privapprox/node"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/testnet/internal/dataset"
	"privapprox/testnet/internal/fault"
	"privapprox/testnet/internal/rig"
)

// Which proxy does what. A testnet has at least two.
const (
	forger  = 0 // tampers, replays and alters sums
	dropper = 1
)

// rogueGateway holds the devices of one client fault.
type rogueGateway struct {
	*fault.Gateway
	devices  []int // by slot
	attempts fault.Attempts
}

// subject is a query, with what misbehaving devices need to answer it.
type subject struct {
	ID    query.ID
	Query *query.Query
	data  *dataset.Dataset
	plans []*plan.Plan // every revision so far, oldest first
}

func newSubject(status *wire.QueryStatus, data *dataset.Dataset) subject {
	return subject{ID: status.ID, Query: status.Query, data: data, plans: []*plan.Plan{status.Plan}}
}

func (s *subject) note(newest *plan.Plan) {
	if newest.Revision > s.plans[len(s.plans)-1].Revision {
		s.plans = append(s.plans, newest)
	}
}

// corrupt wraps the hosts of the proxies that misbehave.
func (t *Testnet) corrupt(m *rig.Member) {
	c := t.config
	p := &fault.Proxy{
		Tamper: m.Number == forger && c.has(ProxyTamper), Replay: m.Number == forger && c.has(ProxyReplay),
		Drop: m.Number == dropper && c.has(ProxyDrop), AlterSums: m.Number == forger && c.has(ProxyAlterSum),
	}
	if m.Role == node.RoleProxy && (p.Tamper || p.Replay || p.Drop || p.AlterSums) {
		t.rogueProxies[m.Number] = p
		m.Options.WrapHost = p.Wrap
	}
}

// misanswer has the misbehaving devices send, while the proxies take shares.
func (r *replay) misanswer(ctx context.Context, s *subject, epoch query.Epoch, truths []mechanism.Truth) error {
	if len(r.rogueGateways) == 0 {
		return nil
	}
	inForce := s.plans[0]
	for _, p := range s.plans {
		if p.From <= epoch {
			inForce = p
		}
	}
	misconducts, err := r.misconducts(s.Query, inForce, epoch)
	if err != nil {
		return err
	}
	for f, answer := range misconducts {
		g := r.rogueGateways[f]
		if g == nil {
			continue
		}
		devices := make([]fault.Device, len(g.devices))
		for slot, i := range g.devices {
			devices[slot] = fault.Device{Truth: truths[i], Stratum: s.data.Stratum(i)}
		}
		if err := answer(ctx, g.Gateway, devices, &g.attempts); err != nil {
			return err
		}
	}
	return nil
}

// notePlan keeps the aggregator's newest revision, for the misbehaving devices.
func (r *replay) notePlan() error {
	queries, err := r.rig.Queries()
	for _, q := range queries {
		r.first.note(q.Plan)
	}
	return err
}

func running(members []*rig.Member) []*rig.Member {
	return slices.DeleteFunc(slices.Clone(members), func(m *rig.Member) bool { return m.Node == nil })
}

// restartSome restarts one node, half of the time. Roles take turns, so that a
// short run reaches them all.
func (r *replay) restartSome(ctx context.Context) error {
	if !r.config.has(Restart) || r.random.IntN(2) == 0 {
		return nil
	}
	role := int(r.restarts[0]+r.restarts[1]+r.restarts[2]) % len(r.restarts)
	members := running([][]*rig.Member{r.rig.Clients, r.rig.Proxies, r.rig.Aggregators}[role])
	m := members[r.random.IntN(len(members))]
	r.restarting.Lock()
	defer r.restarting.Unlock()
	r.addTraffic(m)
	if err := m.Stop(); err != nil {
		return err
	}
	if err := m.Start(); err != nil {
		return err
	}
	r.restarts[role]++
	// Finding a peer again takes real time, which the simulated clock would outrun.
	for _, m := range running(r.rig.Members()) {
		switch {
		case m.Node.Proxy != nil:
			m.Node.Proxy.Refresh()
		case m.Node.Client != nil:
			m.Node.Client.Refresh()
		}
	}
	return r.rig.Clock.Settle(ctx)
}

func (r *replay) report(f Fault) FaultReport {
	say := func(count int64, format string, args ...any) FaultReport {
		return FaultReport{f, count, fmt.Sprintf(format, args...)}
	}
	operators := rig.Operators(r.config.Proxies)
	switch last := len(operators) - 1; f {
	case ProxyDown:
		if r.rig.Proxies[last].Node != nil {
			return say(0, "the run ended before %s was to stop", operators[last])
		}
		return say(1, "%s stopped after the first epoch", operators[last])
	case ProxyTamper:
		d := r.rogueProxies[forger].Deeds()
		return say(d.Altered, "%s altered %d of its %d shares", operators[forger], d.Altered, d.Shares)
	case ProxyDrop:
		d := r.rogueProxies[dropper].Deeds()
		return say(d.Dropped, "%s acknowledged %d shares and dropped %d of them", operators[dropper], d.Shares, d.Dropped)
	case ProxyReplay:
		d := r.rogueProxies[forger].Deeds()
		format := "%s sent %d runs again, relabelled %d old shares and invented %d"
		if r.query.Query.Mode == query.Summed {
			format = "%s sent %d runs again, relabelled %d old sums and invented %d. " +
				"No partner matches those, so they raise no count, but they look like lost batches and widen the counts' errors"
		}
		return say(d.Relabelled+d.Invented, format, operators[forger], d.Resent, d.Relabelled, d.Invented)
	case ProxyAlterSum:
		d := r.rogueProxies[forger].Deeds()
		if d.Shifted == 0 {
			return say(0, "%s released no sum to alter", operators[forger])
		}
		devices := "devices"
		if d.Moved == d.Shifted {
			devices = "device"
		}
		return say(d.Shifted+d.Inflated, "%s moved %d %s from the second bucket to the first in %d of its sums. "+
			"A change that small goes unseen: such a window looks sound, and is wrong. "+
			"It inflated %d more beyond what noise can explain, which the aggregator can tell, and refuses",
			operators[forger], d.Moved/d.Shifted, devices, d.Shifted, d.Inflated)
	case ClientInvalidProof:
		g := r.rogueGateways[f]
		if g == nil {
			return say(0, "no device took part, since the first query is local")
		}
		return say(g.attempts.Answers, "%d devices, which the truth leaves out, sent %d reports that each tried to add %d to the first bucket. "+
			"A report that fails its proof shows as rejected", len(g.devices), g.attempts.Answers, fault.Stuffing)
	case ClientDuplicate:
		g := r.rogueGateways[f]
		a := g.attempts
		report := say(a.Answers-a.Turns, "%d devices sent %d answers where %d were due, and proxies refused %d shares as duplicates",
			len(g.devices), a.Answers, a.Turns, a.Verdicts[wire.Duplicate])
		if spare := a.Verdicts[wire.Stored] - a.Turns*int64(r.config.Shares); spare > 0 {
			report.Text += fmt.Sprintf("; %d spare shares were stored, which look like lost answers: "+
				"they show as incomplete and widen the counts' errors", spare)
		}
		return report
	case ClientMalformed:
		g := r.rogueGateways[f]
		a := g.attempts
		return say(a.Answers, "%d devices, which the truth leaves out, "+
			"sent %d answers of all ones and %d of a wrong length; proxies refused %d shares for their size",
			len(g.devices), a.Answers-a.WrongLength, a.WrongLength, a.Verdicts[wire.WrongSize])
	default:
		n := r.restarts
		return say(n[0]+n[1]+n[2], "%d of clients, %d of proxies and %d of the aggregator", n[0], n[1], n[2])
	}
}
